//! Which certificate authorities are trusted: the system's, and the private ones that the user gave
//! in files or in code.

use std::{
    fs,
    path::{Path, PathBuf},
    sync::{Arc, LazyLock, Mutex},
};

use rustls::{
    RootCertStore,
    pki_types::{CertificateDer, TrustAnchor, pem::PemObject},
};

use super::renewable::{Renewable, fixed_path};
use crate::{
    error::Error,
    util::{intern::Interner, sync::lock, text},
};

type CaFile = Renewable<Vec<TrustAnchor<'static>>>;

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

/// The files in use. All who name one path share its reads, and its warning when it goes bad.
static FILES: Mutex<Interner<CaFile>> = Mutex::new(Interner::new());

/// The private roots. The default is none.
#[derive(Clone, Default)]
pub(crate) struct Roots {
    files: Vec<Arc<CaFile>>,
    added: Vec<TrustAnchor<'static>>,
}

impl Roots {
    /// The roots in one file. See [`add_file`](Self::add_file).
    pub fn from_file(setting: &str, path: PathBuf) -> Result<Self, Error> {
        let mut roots = Self::default();
        roots.add_file(setting, path).map(|()| roots)
    }

    /// Adds a file, which must be usable now and may be renewed later. Errors name `setting`.
    pub fn add_file(&mut self, setting: &str, path: PathBuf) -> Result<(), Error> {
        let path = fixed_path(path);
        let anchors = read(setting, &path)?;
        let mut in_use = lock(&FILES);
        let file = match in_use.find(|file| file.path == path) {
            Some(file) => {
                file.replace(anchors);
                file
            }
            None => in_use.insert(Renewable::new(vec![path.clone()], anchors, move || {
                read("the CA file", &path).map_err(|error| error.to_string())
            })),
        };
        self.files.push(file);
        Ok(())
    }

    /// Adds a PEM bundle, or one DER certificate.
    pub fn add(&mut self, setting: &str, certificates: &[u8]) -> Result<(), Error> {
        self.added.extend(parse(setting, certificates)?);
        Ok(())
    }

    /// The private roots, as their files were when last read.
    pub fn last_good(&self) -> RootCertStore {
        let in_files = self.files.iter().flat_map(|file| file.last_good().to_vec());
        in_files.chain(self.added.iter().cloned()).collect()
    }

    /// The private roots, as their files are now.
    pub async fn current(&self) -> RootCertStore {
        for file in &self.files {
            file.current().await;
        }
        self.last_good()
    }
}

impl PartialEq for Roots {
    fn eq(&self, other: &Self) -> bool {
        self.added == other.added
            && self.files.iter().map(Arc::as_ptr).eq(other.files.iter().map(Arc::as_ptr))
    }
}

/// The system's roots together with `private`.
pub(crate) fn with_system_roots(private: &RootCertStore) -> Arc<RootCertStore> {
    let mut all = SYSTEM_ROOTS.clone();
    if !private.is_empty() {
        Arc::make_mut(&mut all).extend(private.roots.iter().cloned());
    }
    all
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
