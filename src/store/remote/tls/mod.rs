//! The one TLS set-up of the Redis and PostgreSQL stores.
//!
//! Each store turns its URL's options into a [`Tls`]: how much of the server's certificate to
//! check, which roots to trust, and which client certificate to show. [`verify`] does the checking.

mod identity;
mod legacy;
mod verify;

use std::{path::PathBuf, sync::Arc};

use rustls::{ClientConfig, pki_types::ServerName, sign::SingleCertAndKey};
use tower::BoxError;

use self::{identity::Identity, verify::Verifier};
use crate::{
    error::Error,
    net::{
        renewable::{Renewable, fixed_path},
        tls::{Roots, provider, with_system_roots},
    },
    store::open::expand_home,
};

/// What to do about a certificate that is not for the host. libpq is laxer here, as `legacy` says.
pub(crate) const NAME_THE_HOST: &str = "name the host as its certificate does, or make a certificate \
    that has the host in its subjectAltName, as DNS:NAME, DNS:*.DOMAIN or IP:ADDRESS";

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
    identity: Option<Arc<Renewable<Identity>>>,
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
        let added = self.roots.add_file(&format!("has an `{option}` that"), locate(option, path)?);
        added.map_err(|error| error.to_string())
    }

    /// Sets the client certificate. Each argument is an option's name and the path that it gives.
    pub fn identify(
        &mut self,
        chain: (&'static str, &str),
        key: (&'static str, &str),
    ) -> Result<(), String> {
        let paths = [locate(chain.0, chain.1)?, locate(key.0, key.1)?];
        self.identity = Some(Arc::new(Identity::follow([chain.0, key.0], paths)?));
        Ok(())
    }

    #[cfg(feature = "redis")]
    pub fn has_identity(&self) -> bool {
        self.identity.is_some()
    }

    /// For one connection, to a server whose certificate may name any of `names`.
    pub async fn client_config(&self, names: &[&str]) -> Result<ClientConfig, BoxError> {
        let (provider, private) = (provider()?, self.roots.current().await);
        let verifier = Verifier {
            check: self.check,
            names: names.iter().flat_map(|name| ServerName::try_from(name.to_string())).collect(),
            trusted: if self.trusts_public_roots {
                with_system_roots(&private)
            } else {
                Arc::new(private.clone())
            },
            private,
            algorithms: provider.signature_verification_algorithms,
        };
        let versions =
            if self.requires_tls13 { &[&rustls::version::TLS13] } else { rustls::DEFAULT_VERSIONS };
        let builder = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(versions)?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        let Some(identity) = &self.identity else { return Ok(builder.with_no_client_auth()) };
        let identity = identity.current().await.load(&provider)?;
        Ok(builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity))))
    }
}

fn locate(option: &str, path: &str) -> Result<PathBuf, String> {
    expand_home(path).map(fixed_path).map_err(|problem| format!("has an `{option}` that {problem}"))
}
