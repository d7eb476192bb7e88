//! The store for the processes of one host: a folder with a file for each record.
//!
//! [`record`] swaps a file without a lock, [`access`] decides which users may read it, and [`disk`]
//! runs that work on a bounded number of blocking threads.

#[cfg(unix)]
mod access;
#[cfg(not(unix))]
#[path = "no_access.rs"]
mod access;
mod disk;
mod record;

use std::{
    io,
    path::Path,
    sync::Arc,
    time::{Duration, SystemTime},
};

use tower::BoxError;

use self::record::{RecordFile, Swap, Swapped};
use super::{Kind, RecordKey, Snapshot, Store, check_key};

/// Two writers can delete each other's drafts. They try again, after a random pause.
const ATTEMPTS: u64 = 20;

/// Keeps each record in a file, for restarts, cron jobs and several processes on one host.
///
/// The folder is created on first use. On Unix, it and its files follow the owner and the group's
/// rights of the folder that they are in, and grant nothing to others. Writes are atomic and
/// synced, and run on a few of Tokio's blocking threads. Use a local file system: a network share
/// may show one host stale files.
#[derive(Clone, Debug)]
pub struct FolderStore {
    /// `None` if a URL was given. It may hold a password, so it is not kept.
    folder: Option<Arc<Path>>,
}

impl FolderStore {
    /// A store in `folder`. A relative path is resolved now.
    ///
    /// A URL is no folder, and every use of the store then fails. For text that may be either,
    /// call [`open`](super::open).
    pub fn new(folder: impl AsRef<Path>) -> Self {
        let folder = folder.as_ref();
        // A single letter before `://` is a Windows drive.
        let is_url = folder.to_string_lossy().find("://").is_some_and(|scheme| scheme > 1);
        let absolute = std::path::absolute(folder);
        Self { folder: (!is_url).then(|| absolute.as_deref().unwrap_or(folder).into()) }
    }

    fn file(&self, key: &str) -> Result<RecordFile, BoxError> {
        check_key(key)?;
        let folder = self.folder.clone().ok_or(
            "`FolderStore::new` was given a URL; call `clear_auth::store::open`, \
             which takes a URL or a folder",
        )?;
        Ok(RecordFile { folder, key: key.into() })
    }
}

impl Store for FolderStore {
    async fn load(&self, key: &str) -> Result<Snapshot, BoxError> {
        let file = self.file(key)?;
        let value = disk::run(&file, RecordFile::read).await.map_err(naming(&file))?;
        Ok(Snapshot::new(value).with_time(SystemTime::now()))
    }

    async fn swap(&self, key: &str, old: Option<&[u8]>, new: &[u8]) -> Result<bool, BoxError> {
        let file = self.file(key)?;
        for attempt in 1..=ATTEMPTS {
            let swap = Swap { file: file.clone(), old: old.map(Vec::from), new: new.to_vec() };
            match disk::swap(swap).await.map_err(naming(&file))? {
                Swapped::Won => return Ok(true),
                Swapped::Lost => return Ok(false),
                Swapped::Interrupted => {
                    tokio::time::sleep(Duration::from_millis(fastrand::u64(..=attempt * 2))).await;
                }
            }
        }
        Err(format!("{}: too many writers at once", file.path().display()).into())
    }

    fn __kind(&self) -> Kind {
        Kind::SelfTimed
    }

    async fn __probe(&self, RecordKey(key): RecordKey<'_>) -> Result<(), BoxError> {
        let file = self.file(key)?;
        disk::run(&file, RecordFile::probe).await.map_err(naming(&file))
    }
}

/// Puts the record's path in front of an error.
fn naming(file: &RecordFile) -> impl FnOnce(io::Error) -> BoxError {
    move |error| format!("{}: {error}", file.path().display()).into()
}
