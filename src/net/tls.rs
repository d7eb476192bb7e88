//! The rustls configuration for a set of trusted [`Roots`], and the choice of crypto provider.

use std::sync::{Arc, Mutex};

use rustls::{ClientConfig, RootCertStore, crypto::CryptoProvider};
use tower::BoxError;

use super::describe;
pub(crate) use super::roots::{Roots, with_system_roots};
use crate::{
    error::{self, Error},
    util::sync::lock,
};

/// A configuration that follows changes to the CA file.
pub(super) struct Config {
    pub roots: Roots,
    /// With the private roots that it trusts. It is kept until they change, because it holds the
    /// sessions that speed up later handshakes.
    cached: Mutex<(RootCertStore, Arc<ClientConfig>)>,
}

impl Config {
    pub fn new(roots: Roots) -> Result<Self, Error> {
        let private = roots.last_good();
        let config = client_config(&private)?;
        Ok(Self { roots, cached: Mutex::new((private, config)) })
    }

    pub async fn current(&self) -> Result<Arc<ClientConfig>, Error> {
        let private = self.roots.current().await;
        let (trusted, config) = &mut *lock(&self.cached);
        if private.roots != trusted.roots {
            *config = client_config(&private)?;
            *trusted = private;
        }
        Ok(config.clone())
    }

    /// Says what to do about a handshake that failed over the server's certificate.
    pub fn explain(&self, error: BoxError) -> BoxError {
        let text = error::flatten(&*error);
        let says = |causes: &[&str]| causes.iter().any(|cause| text.contains(cause));
        let advice = if says(&["CaUsedAsEndEntity", "UnsupportedCertVersion"]) {
            "its certificate is a CA's or is X.509 version 1, as openssl makes by default; make one \
             with `openssl req -x509 -newkey rsa:2048 -nodes -days 365 -subj /CN=HOST \
             -addext subjectAltName=DNS:HOST -addext basicConstraints=critical,CA:FALSE \
             -keyout key.pem -out cert.pem`, and put it in the file that CLEAR_CA_FILE names"
        } else if says(&["not valid for name", "NotValidForName"]) {
            "name the host as its certificate does, or make a certificate that has the host in its \
             subjectAltName, as DNS:NAME or IP:ADDRESS"
        // `BadSignature` is what a renewed authority that kept its name looks like.
        } else if !says(&["UnknownIssuer", "BadSignature"]) {
            return error;
        } else if with_system_roots(&self.roots.last_good()).is_empty() {
            "no root certificates were found on this system; install the ca-certificates \
             package, or point SSL_CERT_FILE or CLEAR_CA_FILE at a PEM bundle"
        } else {
            "no trusted root signed its certificate; if a private CA or a company proxy did, put \
             that root in the file that CLEAR_CA_FILE names"
        };
        describe(advice, error).into()
    }
}

fn client_config(private: &RootCertStore) -> Result<Arc<ClientConfig>, Error> {
    let config = ClientConfig::builder_with_provider(provider()?)
        .with_safe_default_protocol_versions()
        .map_err(|error| Error::config("the rustls provider", format!("is unusable: {error}")))?
        .with_root_certificates(with_system_roots(private))
        .with_no_client_auth();
    Ok(Arc::new(config))
}

/// The provider that the app has installed, or else the one that this crate's features name.
/// Installing one here would make the app's own `install_default` fail.
pub(crate) fn provider() -> Result<Arc<CryptoProvider>, Error> {
    #[allow(deprecated, reason = "the `aws-lc-rs` feature gives post-quantum key exchange")]
    let by_feature: &[fn() -> CryptoProvider] = &[
        #[cfg(feature = "aws-lc-rs")]
        rustls::crypto::aws_lc_rs::default_provider,
        #[cfg(feature = "rustls")]
        rustls::crypto::ring::default_provider,
    ];
    let installed = CryptoProvider::get_default().cloned();
    installed.or_else(|| by_feature.first().map(|make| Arc::new(make()))).ok_or_else(|| {
        let problem = "is missing; call `CryptoProvider::install_default` first, or turn on \
                       clear-auth's `aws-lc-rs` or `rustls` feature";
        Error::config("the rustls provider", problem)
    })
}
