//! The rustls configuration: which roots are trusted, and which provider does the work.

use std::sync::{Arc, LazyLock};

use rustls::{
    ClientConfig, RootCertStore,
    crypto::CryptoProvider,
    pki_types::{CertificateDer, pem::PemObject},
};
use tower::BoxError;

use super::describe;
use crate::{
    error::{self, Error},
    util::text,
};

/// Read once, because it takes milliseconds and a process may build thousands of managers.
static SYSTEM_ROOTS: LazyLock<Arc<RootCertStore>> = LazyLock::new(|| {
    let found = rustls_native_certs::load_native_certs();
    for error in &found.errors {
        tracing::warn!(%error, "could not read some of the system's root certificates");
    }
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(found.certs);
    Arc::new(roots)
});

/// The system's root certificates, and any that the user added.
#[derive(Clone, Default)]
pub(crate) struct Roots(Option<Arc<RootCertStore>>);

impl Roots {
    /// Adds a PEM bundle, or one DER certificate.
    pub fn add(&mut self, setting: &str, file: &[u8]) -> Result<(), Error> {
        let unusable = || Error::config(setting, "holds no usable PEM or DER certificate");
        let pem = text::decode(file);
        let pem: Vec<&str> = text::tidy(&pem).split(['\r', '\n']).map(str::trim).collect();
        let mut certificates = CertificateDer::pem_slice_iter(pem.join("\n").as_bytes())
            .collect::<Result<Vec<_>, _>>()
            .map_err(|_| unusable())?;
        if certificates.is_empty() {
            certificates.push(file.into());
        }
        let roots = Arc::make_mut(self.0.get_or_insert_with(|| SYSTEM_ROOTS.clone()));
        certificates
            .into_iter()
            .try_for_each(|certificate| roots.add(certificate).map_err(|_| unusable()))
    }

    pub fn store(&self) -> Arc<RootCertStore> {
        self.0.clone().unwrap_or_else(|| SYSTEM_ROOTS.clone())
    }

    pub fn client_config(&self) -> Result<Arc<ClientConfig>, Error> {
        let config = ClientConfig::builder_with_provider(provider()?)
            .with_safe_default_protocol_versions()
            .map_err(|error| Error::config("the rustls provider", format!("is unusable: {error}")))?
            .with_root_certificates(self.store())
            .with_no_client_auth();
        Ok(Arc::new(config))
    }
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

/// Adds the likely cause to a failed handshake, where there are no roots at all.
pub(super) fn explain(roots: &Roots, error: BoxError) -> BoxError {
    if !roots.store().is_empty() || !error::flatten(&*error).contains("UnknownIssuer") {
        return error;
    }
    let advice = "no root certificates were found on this system; install the ca-certificates \
                  package, or point SSL_CERT_FILE or CLEAR_CA_FILE at a PEM bundle";
    describe(advice, error).into()
}
