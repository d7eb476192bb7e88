//! The rustls configuration for a set of trusted [`Roots`], and the choice of crypto provider.

use std::sync::{Arc, Mutex};

use rustls::{ClientConfig, RootCertStore, crypto::CryptoProvider};
use tower::BoxError;

use super::describe;
pub(crate) use super::roots::Roots;
use crate::{
    error::{self, Error},
    util::sync::lock,
};

/// A configuration that follows changes to the CA file.
pub(super) struct Config {
    pub roots: Roots,
    /// Kept until its roots change, because it holds the sessions that speed up later handshakes.
    cached: Mutex<(Arc<RootCertStore>, Arc<ClientConfig>)>,
}

impl Config {
    pub fn new(roots: Roots) -> Result<Self, Error> {
        let store = roots.store();
        let cached = Mutex::new((store.clone(), client_config(store)?));
        Ok(Self { roots, cached })
    }

    pub async fn current(&self) -> Result<Arc<ClientConfig>, Error> {
        self.roots.reload().await;
        let (store, mut cached) = (self.roots.store(), lock(&self.cached));
        if store.roots != cached.0.roots {
            *cached = (store.clone(), client_config(store)?);
        }
        Ok(cached.1.clone())
    }

    /// Says what to do about a handshake that failed because no trusted root signed the certificate.
    pub fn explain(&self, error: BoxError) -> BoxError {
        // `BadSignature` is what a renewed authority that kept its name looks like.
        let text = error::flatten(&*error);
        if !text.contains("UnknownIssuer") && !text.contains("BadSignature") {
            return error;
        }
        let advice = if self.roots.store().is_empty() {
            "no root certificates were found on this system; install the ca-certificates \
             package, or point SSL_CERT_FILE or CLEAR_CA_FILE at a PEM bundle"
        } else {
            "no trusted root signed its certificate; if a private CA or a company proxy did, put \
             that root in the file that CLEAR_CA_FILE names"
        };
        describe(advice, error).into()
    }
}

fn client_config(roots: Arc<RootCertStore>) -> Result<Arc<ClientConfig>, Error> {
    let config = ClientConfig::builder_with_provider(provider()?)
        .with_safe_default_protocol_versions()
        .map_err(|error| Error::config("the rustls provider", format!("is unusable: {error}")))?
        .with_root_certificates(roots)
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
