//! The listener's certificate, which can be replaced while the gateway runs.
//!
//! New connections get the certificate that was loaded last. Open ones keep theirs.

use std::{
    ops::Range,
    path::{Path, PathBuf},
    sync::{Arc, Mutex, PoisonError},
    time::{SystemTime, UNIX_EPOCH},
};

use rustls::{
    ServerConfig,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};
use tokio_rustls::TlsAcceptor;
use x509_cert::der::Decode;

use crate::{config::Files, failure::Failure, report, serve::options::Options};

const EXPIRY: &str = "clear_auth_gateway_certificate_expiry_timestamp_seconds";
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
    /// `None` if the certificate's dates cannot be parsed.
    validity: Option<Range<SystemTime>>,
}

impl Certificate {
    /// `None` if the gateway serves plain http. It reads no file.
    pub fn new(options: &Options) -> Option<Self> {
        let (chain_file, key_file) = options.tls_cert.clone().zip(options.tls_key.clone())?;
        Some(Self { chain_file, key_file, loaded: Arc::default() })
    }

    /// Reads both files. If they are unusable or do not match, as halfway through a renewal, nothing
    /// changes. Nor does a certificate that is out of date replace one that is not.
    pub fn load(&self, files: &mut Files) -> Result<(), Failure> {
        let mut read = |flag: &str, path: &Path| {
            let unreadable = |error| Failure::usage(format!("{flag} cannot be read: {error}"));
            files.read(path, MAX_FILE).map_err(unreadable)
        };
        let (chain, key) =
            (read("--tls-cert", &self.chain_file), read("--tls-key", &self.key_file));
        let pem = (chain?, key?);
        let new = Loaded { acceptor: acceptor(&pem.0, &pem.1)?, validity: validity(&pem.0), pem };

        let mut loaded = self.loaded.lock().unwrap_or_else(PoisonError::into_inner);
        match (&*loaded, new.date_problem()) {
            // The old acceptor is kept for its cache of sessions that clients can resume.
            (Some(old), _) if old.pem == new.pem => return Ok(()),
            (Some(old), Some(problem)) if old.date_problem().is_none() => {
                return Err(Failure::usage(problem));
            }
            (_, Some(problem)) => tracing::warn!("{problem}, so programs will refuse to connect"),
            (Some(_), None) => tracing::info!("the listener's certificate changed"),
            (None, None) => {}
        }
        if let Some(validity) = &new.validity {
            metrics::gauge!(EXPIRY)
                .set(validity.end.duration_since(UNIX_EPOCH).unwrap_or_default());
        }
        *loaded = Some(new);
        Ok(())
    }

    /// `None` only before the first load.
    pub fn acceptor(&self) -> Option<TlsAcceptor> {
        let loaded = self.loaded.lock().unwrap_or_else(PoisonError::into_inner);
        loaded.as_ref().map(|loaded| loaded.acceptor.clone())
    }
}

impl Loaded {
    fn date_problem(&self) -> Option<String> {
        let (validity, now) = (self.validity.as_ref()?, SystemTime::now());
        let (problem, date) = match now {
            _ if now > validity.end => ("expired at", validity.end),
            _ if now < validity.start => ("is not valid until", validity.start),
            _ => return None,
        };
        Some(format!("the certificate in --tls-cert {problem} {}", report::time(Some(date))))
    }
}

/// The dates of the chain's first certificate, which is the gateway's own.
fn validity(chain: &[u8]) -> Option<Range<SystemTime>> {
    let own = CertificateDer::from_pem_slice(chain).ok()?;
    let dates = x509_cert::Certificate::from_der(&own).ok()?.tbs_certificate.validity;
    let [start, end] = [dates.not_before, dates.not_after].map(|time| time.to_unix_duration());
    Some(SystemTime::UNIX_EPOCH + start..SystemTime::UNIX_EPOCH + end)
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
