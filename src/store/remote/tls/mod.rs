//! The one TLS set-up of the Redis and PostgreSQL stores.
//!
//! Each store turns its URL's options into a [`Tls`]: how much of the server's certificate to
//! check, which roots to trust, and which client certificate to show. [`verify`] does the checking.

mod legacy;
mod verify;

use std::sync::Arc;

use rustls::{
    ClientConfig, InconsistentKeys, RootCertStore,
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, pem::PemObject},
    sign::{CertifiedKey, SingleCertAndKey},
};
use tower::BoxError;

use self::verify::Verifier;
use crate::{
    error::Error,
    net::tls::{Roots, provider},
    store::open::expand_home,
};

/// What a server's certificate must prove.
///
/// A *private* root is one that the user added. Anyone can get a certificate under a public root, so
/// such a certificate must always name the host, unless nothing is checked at all.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Check {
    /// The connection is encrypted, but anyone may be at its other end.
    Nothing,
    /// It is under a private root, whichever host it names.
    Issuer,
    /// It names the host, unless the user gave this very certificate as a root.
    #[cfg_attr(not(feature = "redis"), allow(dead_code, reason = "libpq has no such mode"))]
    NameUnlessPinned,
    /// It names the host.
    Name,
}

#[derive(Clone)]
pub(crate) struct Tls {
    pub check: Check,
    pub trusts_public_roots: bool,
    pub requires_tls13: bool,
    roots: Roots,
    /// The client certificate's chain, and its key.
    identity: Option<Arc<(Vec<CertificateDer<'static>>, PrivateKeyDer<'static>)>>,
}

impl Tls {
    pub fn new(check: Check, roots: Roots) -> Self {
        Self { check, trusts_public_roots: true, requires_tls13: false, roots, identity: None }
    }

    /// Adds a PEM bundle or a DER certificate to the private roots.
    pub fn trust(&mut self, setting: &str, certificate: &[u8]) -> Result<(), Error> {
        self.roots.add(setting, certificate)
    }

    /// The same, from the file that a URL's `option` names.
    pub fn trust_file(&mut self, option: &str, path: &str) -> Result<(), String> {
        let file = read_file(option, path)?;
        self.trust(&format!("has an `{option}` that"), &file).map_err(|error| error.to_string())
    }

    /// Sets the client certificate. Each argument is an option's name and the path that it gives.
    pub fn identify(&mut self, chain: (&str, &str), key: (&str, &str)) -> Result<(), String> {
        let certificates: Vec<_> =
            CertificateDer::pem_slice_iter(&read_file(chain.0, chain.1)?).flatten().collect();
        if certificates.is_empty() {
            return Err(format!("has an `{}` that holds no PEM certificate", chain.0));
        }
        let private_key = PrivateKeyDer::from_pem_slice(&read_file(key.0, key.1)?)
            .map_err(|_| format!("needs an `{}` that holds an unencrypted PEM key", key.0))?;
        self.identity = Some(Arc::new((certificates, private_key)));
        Ok(())
    }

    #[cfg(feature = "redis")]
    pub fn has_identity(&self) -> bool {
        self.identity.is_some()
    }

    /// For one connection, to a server whose certificate may name any of `names`.
    pub async fn client_config(&self, names: &[&str]) -> Result<ClientConfig, BoxError> {
        self.roots.reload().await;
        let provider = provider()?;
        let (all, public) = (self.roots.store(), Roots::default().store());
        // `Roots` keeps the added roots after the system's.
        let private: RootCertStore = all.roots.iter().skip(public.len()).cloned().collect();
        let verifier = Verifier {
            check: self.check,
            names: names.iter().flat_map(|name| ServerName::try_from(name.to_string())).collect(),
            trusted: if self.trusts_public_roots { all } else { Arc::new(private.clone()) },
            private,
            algorithms: provider.signature_verification_algorithms,
        };
        let versions =
            if self.requires_tls13 { &[&rustls::version::TLS13] } else { rustls::DEFAULT_VERSIONS };
        let builder = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(versions)?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        let Some((chain, key)) = self.identity.as_deref() else {
            return Ok(builder.with_no_client_auth());
        };
        // rustls's `with_client_auth_cert` would refuse a version 1 certificate, which servers accept.
        let key = provider.key_provider.load_private_key(key.clone_key())?;
        let identity = CertifiedKey::new(chain.clone(), key);
        if identity.keys_match() == Err(InconsistentKeys::KeyMismatch.into()) {
            return Err("the client certificate and its key do not belong together".into());
        }
        Ok(builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity))))
    }
}

fn read_file(option: &str, path: &str) -> Result<Vec<u8>, String> {
    let path = expand_home(path).map_err(|problem| format!("has an `{option}` that {problem}"))?;
    std::fs::read(path).map_err(|error| format!("has an `{option}` that cannot be read: {error}"))
}
