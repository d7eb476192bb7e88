//! The store for one host.
//!
//! A lock would let a stopped process block the others for good, so a swap takes none. A writer
//! puts its value in a draft file, deletes every rival's draft, compares, and renames its draft
//! into place. Of any two writers, at least one finds the other's draft. Its deletion then either
//! comes first and the rival's rename fails, or comes second and its own comparison fails.

use std::{
    fs::{self, DirBuilder, File, OpenOptions},
    io::{self, ErrorKind::NotFound, Write},
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, SystemTime},
};

use tower::BoxError;

use super::{Snapshot, Store};
use crate::util::random;

/// Two writers can delete each other's drafts. They try again, after a random pause.
const ATTEMPTS: u64 = 20;

/// Keeps each record in a file, for restarts, cron jobs and several processes on one host.
///
/// The folder is created on first use. On Unix, it and its files are for their owner only. Writes
/// are atomic and synced, and run on Tokio's blocking threads. Use a local file system: a network
/// share may show one host stale files.
#[derive(Clone, Debug)]
pub struct FolderStore {
    folder: Arc<Path>,
}

impl FolderStore {
    /// A store in `folder`. A relative path is resolved now.
    pub fn new(folder: impl AsRef<Path>) -> Self {
        let folder = folder.as_ref();
        let absolute = std::path::absolute(folder);
        Self { folder: absolute.as_deref().unwrap_or(folder).into() }
    }

    async fn with_file<T: Send + 'static>(
        &self,
        key: &str,
        work: impl FnOnce(RecordFile) -> io::Result<T> + Send + 'static,
    ) -> Result<T, BoxError> {
        if !key.bytes().all(|byte| byte.is_ascii_alphanumeric()) {
            return Err("a key must hold only letters and digits".into());
        }
        let file = RecordFile { folder: self.folder.clone(), key: key.to_owned() };
        let result = tokio::task::spawn_blocking(|| work(file)).await?;
        result.map_err(|error| format!("{}: {error}", self.folder.display()).into())
    }
}

impl Store for FolderStore {
    async fn load(&self, key: &str) -> Result<Snapshot, BoxError> {
        let value = self.with_file(key, |file| file.read()).await?;
        Ok(Snapshot::new(value).with_time(SystemTime::now()))
    }

    async fn swap(&self, key: &str, old: Option<&[u8]>, new: &[u8]) -> Result<bool, BoxError> {
        let (old, new) = (old.map(<[u8]>::to_vec), new.to_vec());
        self.with_file(key, move |file| file.swap(old.as_deref(), &new)).await
    }
}

struct RecordFile {
    folder: Arc<Path>,
    key: String,
}

impl RecordFile {
    fn path(&self) -> PathBuf {
        self.folder.join(format!("{}.record", self.key))
    }

    fn read(&self) -> io::Result<Option<Vec<u8>>> {
        unless_missing(fs::read(self.path()))
    }

    fn swap(&self, old: Option<&[u8]>, new: &[u8]) -> io::Result<bool> {
        for attempt in 1..=ATTEMPTS {
            // A writer that has already lost must not delete the drafts of those that have not.
            if self.read()?.as_deref() != old {
                return Ok(false);
            }
            let draft = self.write_draft(new)?;
            self.delete_drafts_but(&draft.0)?;
            if self.read()?.as_deref() != old {
                return Ok(false);
            }
            if unless_missing(fs::rename(&draft.0, self.path()))?.is_some() {
                // Windows cannot open a folder, and some file systems cannot sync one.
                let _ = File::open(&self.folder).and_then(|folder| folder.sync_all());
                return Ok(true);
            }
            std::thread::sleep(Duration::from_millis(fastrand::u64(..=attempt * 2)));
        }
        Err(io::Error::other("too many writers at once"))
    }

    fn write_draft(&self, value: &[u8]) -> io::Result<Draft> {
        let (mut folder, mut options) = (DirBuilder::new(), OpenOptions::new());
        #[cfg(unix)]
        {
            std::os::unix::fs::DirBuilderExt::mode(&mut folder, 0o700);
            std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
        }
        folder.recursive(true).create(&self.folder)?;

        let name = format!("{}.{:016x}.draft", self.key, random::unique());
        let path = self.folder.join(name);
        let mut file = options.write(true).create_new(true).open(&path)?;
        let draft = Draft(path);
        #[cfg(unix)]
        self.keep_owner(&file);
        file.write_all(value)?;
        file.sync_all()?;
        Ok(draft)
    }

    /// Without this, one `sudo clear-auth rotate` would leave a file that the app cannot read.
    #[cfg(unix)]
    fn keep_owner(&self, file: &File) {
        use std::os::unix::fs::{MetadataExt, fchown};

        if let Ok(owner) = fs::metadata(self.path()).or_else(|_| fs::metadata(&self.folder)) {
            // Only root may give a file away, and only root needs to.
            let _ = fchown(file, Some(owner.uid()), None);
        }
    }

    fn delete_drafts_but(&self, own: &Path) -> io::Result<()> {
        let prefix = format!("{}.", self.key);
        for entry in fs::read_dir(&self.folder)? {
            let entry = entry?;
            let name = entry.file_name();
            let name = name.to_string_lossy();
            if name.starts_with(&prefix) && name.ends_with(".draft") && entry.path() != own {
                unless_missing(fs::remove_file(entry.path()))?;
            }
        }
        Ok(())
    }
}

/// A file that is deleted on drop, unless it was renamed.
struct Draft(PathBuf);

impl Drop for Draft {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

fn unless_missing<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == NotFound => Ok(None),
        result => result.map(Some),
    }
}
