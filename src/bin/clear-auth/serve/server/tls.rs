//! The listener's certificate, which can be replaced while the gateway runs.
//!
//! New connections get the certificate that was loaded last. Open ones keep theirs.

use std::{
    path::{Path, PathBuf},
    sync::{Arc, Mutex, PoisonError},
};

use rustls::{
    ServerConfig,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};
use tokio_rustls::TlsAcceptor;

use crate::{config::Files, failure::Failure, serve::options::Options};

/// Far more than any chain or key.
const MAX_FILE: u64 = 4 * 1024 * 1024;

/// Clones share what has been loaded.
#[derive(Clone)]
pub struct Certificate {
    chain_file: PathBuf,
    key_file: PathBuf,
    loaded: Arc<Mutex<Option<Loaded>>>,
}

struct Loaded {
    /// The contents of the two files.
    pem: (Vec<u8>, Vec<u8>),
    acceptor: TlsAcceptor,
}

impl Certificate {
    /// `None` if the gateway serves plain http. It reads no file.
    pub fn new(options: &Options) -> Option<Self> {
        let (chain_file, key_file) = options.tls_cert.clone().zip(options.tls_key.clone())?;
        Some(Self { chain_file, key_file, loaded: Arc::default() })
    }

    /// Reads both files. If they are unusable or do not match, as halfway through a renewal, nothing
    /// changes.
    pub fn load(&self, files: &mut Files) -> Result<(), Failure> {
        let mut read = |flag: &str, path: &Path| {
            let unreadable = |error| Failure::usage(format!("{flag} cannot be read: {error}"));
            files.read(path, MAX_FILE).map_err(unreadable)
        };
        let (chain, key) =
            (read("--tls-cert", &self.chain_file), read("--tls-key", &self.key_file));
        let pem = (chain?, key?);
        let acceptor = acceptor(&pem.0, &pem.1)?;

        let mut loaded = self.loaded.lock().unwrap_or_else(PoisonError::into_inner);
        match &*loaded {
            // The old acceptor is kept for its cache of sessions that clients can resume.
            Some(old) if old.pem == pem => return Ok(()),
            Some(_) => tracing::info!("the listener's certificate changed"),
            None => {}
        }
        *loaded = Some(Loaded { pem, acceptor });
        Ok(())
    }

    /// `None` only before the first load.
    pub fn acceptor(&self) -> Option<TlsAcceptor> {
        let loaded = self.loaded.lock().unwrap_or_else(PoisonError::into_inner);
        loaded.as_ref().map(|it| it.acceptor.clone())
    }
}

fn acceptor(chain: &[u8], key: &[u8]) -> Result<TlsAcceptor, Failure> {
    // A parser's error may quote the file, and the two files may have been swapped.
    let chain = CertificateDer::pem_slice_iter(chain)
        .collect::<Result<Vec<_>, _>>()
        .ok()
        .filter(|chain| !chain.is_empty())
        .ok_or_else(|| Failure::usage("--tls-cert holds no certificate in PEM"))?;
    let key = PrivateKeyDer::from_pem_slice(key)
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
