//! Reads the files that the configuration names, and tells the gateway when any of them changes.
//!
//! A change is found by comparing metadata, not with inotify. That also works on network shares,
//! and for Kubernetes volumes, which are updated by replacing a symbolic link in a parent folder.

use std::{
    collections::{BTreeMap, HashMap},
    fs::{self, File},
    io::{self, Read},
    path::{Path, PathBuf},
    sync::{Arc, Mutex, PoisonError},
    time::SystemTime,
};

/// What this process has read from each pipe. A second read would find it empty, or wait for ever.
static PIPED: Mutex<BTreeMap<PathBuf, Vec<u8>>> = Mutex::new(BTreeMap::new());

/// The files that have been read, and what they were like at that time.
#[derive(Default)]
pub struct Files {
    /// `None` for a file that was missing.
    versions: HashMap<PathBuf, Option<Version>>,
    /// The last usable values of each file that holds a secret or keys.
    last_values: HashMap<PathBuf, Vec<Arc<str>>>,
    /// Why a last value had to stand in for its file.
    pub problems: Vec<String>,
}

#[derive(PartialEq)]
struct Version {
    size: u64,
    modified: Option<SystemTime>,
    /// The inode and its change time. They reveal a new owner or mode, and a copy that was given
    /// the old modification time.
    #[cfg(unix)]
    inode: (u64, i64, i64),
}

impl Files {
    /// Errors leave out the path, which may be a secret in the wrong setting.
    pub fn read(&mut self, path: &Path, limit: u64) -> io::Result<Vec<u8>> {
        // Before the read, so that a write in between is seen as a change next time.
        self.watch(path);
        let bytes = read_up_to(path, limit + 1)?;
        if bytes.len() as u64 > limit {
            let limit = match limit >> 20 {
                0 => format!("{} KiB", limit >> 10),
                mebibytes => format!("{mebibytes} MiB"),
            };
            return Err(io::Error::other(format!("it is larger than {limit}")));
        }
        Ok(bytes)
    }

    /// Notes a file that the library reads.
    pub fn watch(&mut self, path: &Path) {
        self.versions.entry(path.to_owned()).or_insert_with(|| Version::of(path));
    }

    pub(super) fn remember(&mut self, path: &Path, values: &[Arc<str>]) {
        self.last_values.insert(path.to_owned(), values.to_vec());
    }

    pub(super) fn last_values(&self, path: &Path) -> Option<Vec<Arc<str>>> {
        self.last_values.get(path).cloned()
    }

    /// Whether any file has changed since it was read, or since the last call.
    pub fn poll_changes(&mut self) -> bool {
        let mut changed = false;
        for (path, known) in &mut self.versions {
            let current = Version::of(path);
            changed |= current != *known;
            *known = current;
        }
        changed
    }

    /// Prepares to read everything again.
    pub fn start_over(&mut self) {
        self.versions.clear();
        self.problems.clear();
    }

    /// Forgets the values of files that the configuration no longer names.
    pub fn forget_unread(&mut self) {
        self.last_values.retain(|path, _| self.versions.contains_key(path));
    }
}

impl Version {
    fn of(path: &Path) -> Option<Self> {
        #[cfg(unix)]
        use std::os::unix::fs::MetadataExt;

        let metadata = fs::metadata(path).ok()?;
        Some(Self {
            size: metadata.len(),
            modified: metadata.modified().ok(),
            #[cfg(unix)]
            inode: (metadata.ino(), metadata.ctime(), metadata.ctime_nsec()),
        })
    }
}

/// Whether `path` is a pipe or a terminal, which gives its contents only once.
pub(super) fn is_pipe(path: &Path) -> bool {
    fs::metadata(path).is_ok_and(|metadata| !metadata.is_file() && !metadata.is_dir())
}

fn read_up_to(path: &Path, limit: u64) -> io::Result<Vec<u8>> {
    let piped = || PIPED.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some(bytes) = piped().get(path).filter(|_| !path.is_file()) {
        return Ok(bytes.clone());
    }
    let (file, mut bytes) = (File::open(path)?, Vec::new());
    (&file).take(limit).read_to_end(&mut bytes)?;
    if !file.metadata()?.is_file() {
        piped().insert(path.to_owned(), bytes.clone());
    }
    Ok(bytes)
}
