//! Which certificate authorities are trusted: the system's, those in `CLEAR_CA_FILE`, and those
//! that were added in code.
//!
//! The file is read again before each new TLS connection, so that a renewed authority needs no
//! restart. Open connections are left alone.

use std::{
    collections::HashMap,
    fs,
    path::{Path, PathBuf},
    sync::{Arc, LazyLock, Mutex, Weak},
    time::{Duration, Instant},
};

use arc_swap::ArcSwap;
use rustls::{
    RootCertStore,
    pki_types::{CertificateDer, TrustAnchor, pem::PemObject},
};

use crate::{
    error::Error,
    util::{sync::lock, text},
};

/// How long a connection waits for the file before it goes on with the roots that it has.
const RELOAD_LIMIT: Duration = Duration::from_secs(1);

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

/// The files in use. Each holds a copy of the system's roots, so managers that name the same path
/// share one.
static FILES: LazyLock<Mutex<HashMap<PathBuf, Weak<CaFile>>>> = LazyLock::new(Mutex::default);

/// A set of trusted roots. The default is the system's alone.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Roots {
    file: Option<Arc<CaFile>>,
    added: Vec<TrustAnchor<'static>>,
}

struct CaFile {
    path: PathBuf,
    /// The system's roots, and then those from the file's last usable contents.
    store: ArcSwap<RootCertStore>,
    /// Locked for as long as a read lasts, so that a hung disk holds up one thread at most.
    last_read: Arc<tokio::sync::Mutex<LastRead>>,
}

#[derive(Default)]
struct LastRead {
    started: Option<Instant>,
    failed: bool,
}

impl Roots {
    /// The system's roots and those in a file, which must be usable now. Errors name `setting`.
    pub fn from_file(setting: &str, path: PathBuf) -> Result<Self, Error> {
        let path = std::path::absolute(&path).unwrap_or(path);
        let anchors = read(setting, &path)?;
        let mut files = lock(&FILES);
        let file = files.get(&path).and_then(Weak::upgrade).unwrap_or_else(|| {
            let store = SYSTEM_ROOTS.clone().into();
            Arc::new(CaFile { path: path.clone(), store, last_read: Arc::default() })
        });
        file.trust(anchors);
        files.retain(|_, file| file.strong_count() > 0);
        files.insert(path, Arc::downgrade(&file));
        Ok(Self { file: Some(file), added: Vec::new() })
    }

    /// Adds a PEM bundle, or one DER certificate.
    pub fn add(&mut self, setting: &str, certificates: &[u8]) -> Result<(), Error> {
        self.added.extend(parse(setting, certificates)?);
        Ok(())
    }

    /// The system's roots, followed by the file's and then the added ones.
    pub fn store(&self) -> Arc<RootCertStore> {
        let mut store =
            self.file.as_ref().map_or_else(|| SYSTEM_ROOTS.clone(), |it| it.store.load_full());
        if !self.added.is_empty() {
            Arc::make_mut(&mut store).extend(self.added.iter().cloned());
        }
        store
    }

    /// Reads the file again, if there is one. While it is missing or unusable, as it may be halfway
    /// through an update, the roots that it last held stay in use.
    pub async fn reload(&self) {
        let Some(file) = self.file.clone() else { return };
        let wanted = Instant::now();
        let reloading = async {
            let mut last_read = file.last_read.clone().lock_owned().await;
            // Connections that queued behind one read are all served by the next.
            if last_read.started.is_none_or(|started| started <= wanted) {
                let _ = tokio::task::spawn_blocking(move || file.reload(&mut last_read)).await;
            }
        };
        let _ = tokio::time::timeout(RELOAD_LIMIT, reloading).await;
    }
}

impl CaFile {
    fn reload(&self, last_read: &mut LastRead) {
        let started = Some(Instant::now());
        let result = read("the CA file", &self.path).map(|anchors| self.trust(anchors));
        let path = self.path.display();
        match &result {
            Ok(true) => tracing::info!(%path, "the CA file changed"),
            Err(error) if !last_read.failed => {
                tracing::warn!(%path, "{error}; its last certificates stay in use");
            }
            _ => {}
        }
        *last_read = LastRead { started, failed: result.is_err() };
    }

    /// Replaces the file's roots, and says whether they changed.
    fn trust(&self, anchors: Vec<TrustAnchor<'static>>) -> bool {
        let changed = self.store.load().roots[SYSTEM_ROOTS.len()..] != anchors;
        if changed {
            let roots = SYSTEM_ROOTS.roots.iter().cloned().chain(anchors).collect();
            self.store.store(Arc::new(roots));
        }
        changed
    }
}

impl PartialEq for CaFile {
    fn eq(&self, other: &Self) -> bool {
        self.path == other.path
    }
}

fn read(setting: &str, path: &Path) -> Result<Vec<TrustAnchor<'static>>, Error> {
    let unreadable = |error| Error::config(setting, format!("cannot be read: {error}"));
    parse(setting, &fs::read(path).map_err(unreadable)?)
}

fn parse(setting: &str, file: &[u8]) -> Result<Vec<TrustAnchor<'static>>, Error> {
    let unusable = || Error::config(setting, "holds no usable PEM or DER certificate");
    // Editors and YAML leave byte-order marks, UTF-16 and indentation, which the parser rejects.
    let pem = text::decode(file);
    let pem: Vec<&str> = text::tidy(&pem).split(['\r', '\n']).map(str::trim).collect();
    let mut certificates = CertificateDer::pem_slice_iter(pem.join("\n").as_bytes())
        .collect::<Result<Vec<_>, _>>()
        .map_err(|_| unusable())?;
    if certificates.is_empty() {
        certificates.push(file.into());
    }
    let mut store = RootCertStore::empty();
    for certificate in certificates {
        store.add(certificate).map_err(|_| unusable())?;
    }
    Ok(store.roots)
}
