//! Reads the files that the configuration names, and tells the gateway when any of them changes.
//!
//! A change is found by comparing metadata, not with inotify. That also works on network shares,
//! and for Kubernetes volumes, which are updated by replacing a symbolic link in a parent folder.

use std::{
    collections::HashMap,
    fs::{self, File},
    io::{self, Read},
    path::{Path, PathBuf},
    time::SystemTime,
};

/// The files that have been read, and what they were like at that time.
#[derive(Default)]
pub struct Files {
    /// `None` for a file that was missing.
    versions: HashMap<PathBuf, Option<Version>>,
    /// The last usable value of each file that holds a secret or a key.
    last_values: HashMap<PathBuf, String>,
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
        let mut bytes = Vec::new();
        File::open(path)?.take(limit + 1).read_to_end(&mut bytes)?;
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

    pub(super) fn remember(&mut self, path: &Path, value: &str) {
        self.last_values.insert(path.to_owned(), value.to_owned());
    }

    pub(super) fn last_value(&self, path: &Path) -> Option<String> {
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

    /// Forgets the values of files that the configuration no longer names. Call it only after a load
    /// that succeeded: one that failed stopped early, and has not read every file that is named.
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

/// Expands a leading `~` as the library does.
pub fn expand_home(path: &str) -> PathBuf {
    let rest = path.strip_prefix('~').filter(|it| it.is_empty() || it.starts_with(['/', '\\']));
    let home = ["HOME", "USERPROFILE"].into_iter().find_map(std::env::var_os);
    match (rest, home.filter(|it| !it.is_empty())) {
        (Some(rest), Some(mut home)) => {
            home.push(rest);
            home.into()
        }
        _ => path.into(),
    }
}
