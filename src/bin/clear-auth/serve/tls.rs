//! The listener's certificate.

use std::{path::Path, sync::Arc};

use rustls::{
    ServerConfig,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};
use tokio_rustls::TlsAcceptor;

use crate::failure::Failure;

pub fn acceptor(certificate: &Path, key: &Path) -> Result<TlsAcceptor, Failure> {
    // A parser's error may quote the file, and the two files may have been swapped.
    let chain = CertificateDer::pem_slice_iter(&read("--tls-cert", certificate)?)
        .collect::<Result<Vec<_>, _>>()
        .ok()
        .filter(|chain| !chain.is_empty())
        .ok_or_else(|| Failure::usage("--tls-cert holds no certificate in PEM"))?;
    let key = PrivateKeyDer::from_pem_slice(&read("--tls-key", key)?)
        .map_err(|_| Failure::usage("--tls-key holds no unencrypted private key in PEM"))?;

    #[cfg(feature = "aws-lc-rs")]
    let provider = rustls::crypto::aws_lc_rs::default_provider();
    #[cfg(not(feature = "aws-lc-rs"))]
    #[allow(deprecated, reason = "the `aws-lc-rs` feature gives post-quantum key exchange")]
    let provider = rustls::crypto::ring::default_provider();
    let mut config = ServerConfig::builder_with_provider(provider.into())
        .with_safe_default_protocol_versions()
        .and_then(|config| config.with_no_client_auth().with_single_cert(chain, key))
        .map_err(|error| {
            Failure::usage(format!("--tls-cert and --tls-key are unusable: {error}"))
        })?;
    config.alpn_protocols = vec![b"http/1.1".to_vec(), b"http/1.0".to_vec()];
    Ok(Arc::new(config).into())
}

fn read(flag: &str, path: &Path) -> Result<Vec<u8>, Failure> {
    std::fs::read(path).map_err(|error| Failure::usage(format!("{flag} cannot be read: {error}")))
}
