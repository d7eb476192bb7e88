//! Certificate files that may be renewed in place while the process runs.
//!
//! They are read again before each new TLS connection, so a renewal needs no restart. While they are
//! missing or unusable, as they may be halfway through one, their last good contents stay in use. Open
//! connections are left alone.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant},
};

use arc_swap::ArcSwap;

/// How long a connection waits for the disk before it goes on with the last good contents.
const READ_LIMIT: Duration = Duration::from_secs(1);

type Read<T> = dyn Fn() -> Result<T, String> + Send + Sync;

/// The last good contents of a file, or of files that only make sense together.
pub(crate) struct Renewable<T> {
    /// The first of the files, which names them in the log.
    pub path: PathBuf,
    /// `None` for a pipe, whose contents are gone once they are read.
    read: Option<Box<Read<T>>>,
    last_good: ArcSwap<T>,
    /// Locked for as long as a read lasts, so that a hung disk holds up one thread at most.
    last_read: Arc<tokio::sync::Mutex<LastRead>>,
}

#[derive(Default)]
struct LastRead {
    started: Option<Instant>,
    failed: bool,
}

impl<T: PartialEq + Send + Sync + 'static> Renewable<T> {
    /// `contents` are what `paths` hold now, and `read` gets them again.
    pub fn new(
        paths: Vec<PathBuf>,
        contents: T,
        read: impl Fn() -> Result<T, String> + Send + Sync + 'static,
    ) -> Self {
        Self {
            path: paths.first().cloned().unwrap_or_default(),
            read: paths.iter().all(|path| path.is_file()).then(|| Box::new(read) as _),
            last_good: ArcSwap::from_pointee(contents),
            last_read: Arc::default(),
        }
    }

    pub fn last_good(&self) -> Arc<T> {
        self.last_good.load_full()
    }

    /// Reads the files again, and returns the newest contents that were usable.
    pub async fn current(self: &Arc<Self>) -> Arc<T> {
        let (files, wanted) = (self.clone(), Instant::now());
        let reading = async {
            let mut last_read = files.last_read.clone().lock_owned().await;
            // Connections that queued behind one read are all served by the next.
            if last_read.started.is_none_or(|started| started <= wanted) {
                let _ = tokio::task::spawn_blocking(move || files.read(&mut last_read)).await;
            }
        };
        let _ = tokio::time::timeout(READ_LIMIT, reading).await;
        self.last_good()
    }

    fn read(&self, last_read: &mut LastRead) {
        let Some(read) = &self.read else { return };
        let started = Some(Instant::now());
        let result = read().map(|contents| self.replace(contents));
        if let (Err(problem), false) = (&result, last_read.failed) {
            tracing::warn!(path = %self.path.display(), "{problem}; its last good copy stays in use");
        }
        *last_read = LastRead { started, failed: result.is_err() };
    }

    pub fn replace(&self, contents: T) {
        if **self.last_good.load() != contents {
            tracing::info!(path = %self.path.display(), "a certificate file changed");
            self.last_good.store(Arc::new(contents));
        }
    }
}

/// A path that names the same file after the process has changed its working directory.
pub(crate) fn fixed_path(path: impl AsRef<Path>) -> PathBuf {
    std::path::absolute(&path).unwrap_or_else(|_| path.as_ref().to_owned())
}
