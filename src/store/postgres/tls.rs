//! TLS as libpq's `sslmode` asks for it.
//!
//! | `sslmode` | Accepts |
//! |---|---|
//! | `prefer`, `require` | any certificate |
//! | `verify-ca` | one under a root that the user added, whatever it names; or as `verify-full` |
//! | `verify-full` | one for the host, under any trusted root |
//!
//! Anyone can get a certificate under a public root, so there the name always counts.

use std::sync::Arc;

use rustls::{
    ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme,
    client::{
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_cert_signed_by_trust_anchor, verify_server_name,
    },
    crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature},
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject},
    server::ParsedCertificate,
};
use tokio_postgres::{config, tls::MakeTlsConnect};
use tokio_postgres_rustls::MakeRustlsConnect;
use tower::BoxError;

use super::{options::Options, url::SslMode};
use crate::{
    error::Error,
    net::tls::{self, Roots},
    store::remote::{Stream, url::read_file},
};

type Identity = (Vec<CertificateDer<'static>>, PrivateKeyDer<'static>);

#[derive(Clone)]
pub(super) struct Tls {
    mode: SslMode,
    roots: Roots,
    identity: Option<Arc<Identity>>,
}

impl Tls {
    pub fn new(mode: SslMode, roots: Roots, options: &Options) -> Result<Self, String> {
        let mut tls = Self { mode, roots, identity: None };
        match options.get("sslrootcert") {
            _ if mode == SslMode::Disable => return Ok(tls),
            None => {}
            Some("system") => tls.mode = SslMode::VerifyFull,
            Some(path) => tls
                .trust("has an `sslrootcert` that", &read_file("sslrootcert", path)?)
                .map_err(|error| error.to_string())?,
        }
        tls.identity = match (options.get("sslcert"), options.get("sslkey")) {
            (None, None) => None,
            (Some(chain), Some(key)) => Some(Arc::new(identity(chain, key)?)),
            _ => return Err("needs both `sslcert` and `sslkey`, or neither".into()),
        };
        Ok(tls)
    }

    /// Adds a root that is meant for this server. `CLEAR_CA_FILE` may be meant only for Clear, and so
    /// does not make `require` any stricter.
    pub fn trust(&mut self, setting: &str, certificate: &[u8]) -> Result<(), Error> {
        if self.mode == SslMode::Require {
            self.mode = SslMode::VerifyCa;
        }
        self.roots.add(setting, certificate)
    }

    /// How the driver is to ask for TLS, if at all.
    pub fn negotiation(&self) -> Option<config::SslMode> {
        match self.mode {
            SslMode::Disable => None,
            SslMode::Prefer => Some(config::SslMode::Prefer),
            _ => Some(config::SslMode::Require),
        }
    }

    pub fn connector(
        &self,
        name: &str,
    ) -> Result<<MakeRustlsConnect as MakeTlsConnect<Stream>>::TlsConnect, BoxError> {
        let provider = tls::provider()?;
        let (trusted, public) = (self.roots.store(), Roots::default().store());
        // Added roots come after the system's.
        let private = trusted.roots.iter().skip(public.len()).cloned().collect();
        let algorithms = provider.signature_verification_algorithms;
        let verifier = Verifier { mode: self.mode, trusted, private, algorithms };
        let builder = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        let mut config = match self.identity.as_deref() {
            Some((chain, key)) => builder.with_client_auth_cert(chain.clone(), key.clone_key())?,
            None => builder.with_no_client_auth(),
        };
        config.alpn_protocols = vec![b"postgresql".to_vec()];
        Ok(MakeTlsConnect::<Stream>::make_tls_connect(&mut MakeRustlsConnect::new(config), name)?)
    }
}

fn identity(chain: &str, key: &str) -> Result<Identity, String> {
    let chain: Vec<_> =
        CertificateDer::pem_slice_iter(&read_file("sslcert", chain)?).flatten().collect();
    if chain.is_empty() {
        return Err("has an `sslcert` that holds no PEM certificate".into());
    }
    let key = PrivateKeyDer::from_pem_slice(&read_file("sslkey", key)?);
    Ok((chain, key.map_err(|_| "has an `sslkey` that holds no unencrypted PEM key")?))
}

#[derive(Debug)]
struct Verifier {
    mode: SslMode,
    trusted: Arc<RootCertStore>,
    /// The roots under which any name will do.
    private: RootCertStore,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if self.mode > SslMode::Require {
            let mut as_root = RootCertStore::empty();
            as_root.add(certificate.clone())?;
            let certificate = ParsedCertificate::try_from(certificate)?;
            let is_under = |roots| {
                let algorithms = self.algorithms.all;
                verify_server_cert_signed_by_trust_anchor(
                    &certificate,
                    roots,
                    chain,
                    now,
                    algorithms,
                )
            };
            // A self-signed certificate that is given as the root. The handshake proves its key.
            let is_root = self.private.roots.iter().any(|root| Some(root) == as_root.roots.first());
            let is_private = is_root || is_under(&self.private).is_ok();
            if !is_private {
                is_under(&self.trusted)?;
            }
            if !is_private || self.mode == SslMode::VerifyFull {
                verify_server_name(&certificate, name)?;
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
