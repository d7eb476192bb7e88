//! Runs a folder's file work on Tokio's blocking threads, without letting a hung disk take them all.
//!
//! A system call on a hung disk cannot be cancelled, and keeps its thread after the caller has given
//! up. So each job holds three permits until it really ends: its record's, one of its folder's and
//! one of its runtime's. Retries then wait for a permit, and pile up no threads.
//!
//! Each runtime has permits of its own. A semaphore hands a free permit to its first waiter, so with
//! shared permits, waiters on a runtime that is no longer driven would keep them from everyone else.

use std::{
    collections::HashMap,
    hash::Hash,
    io, mem,
    path::Path,
    sync::{Arc, LazyLock, Mutex, Weak},
    thread,
    time::Duration,
};

use tokio::{
    runtime,
    sync::{OwnedSemaphorePermit, Semaphore, oneshot},
};

use super::record::{self, Draft, RecordFile, Swap, Swapped};
use crate::{
    store::timeout::{NoAnswer, Progress, REPLY_TIMEOUT},
    util::sync::lock,
};

/// More than one, because a file system can serve concurrent syncs with one write to its journal.
const THREADS_PER_FOLDER: usize = 8;
/// A quarter of Tokio's default pool.
const THREADS_PER_RUNTIME: usize = 128;
/// How long drafts gather between two commits when there is a backlog. Listing the folder without a
/// break would keep a core busy, and make 10,000 workspaces start a tenth later.
const BATCH_TIME: Duration = Duration::from_millis(10);

/// Not kept in the `FolderStore`, because an app may make one of those for each of its managers.
static RUNTIMES: LazyLock<Registry<runtime::Id, Runtime>> = LazyLock::new(Registry::new);

type Reply<T> = oneshot::Sender<io::Result<T>>;
type Batch = Vec<(Draft, Reply<Swapped>)>;

/// What the jobs on one runtime share.
struct Runtime {
    threads: Arc<Semaphore>,
    folders: Registry<Arc<Path>, Folder>,
    progress: Progress,
}

/// What its jobs in one folder share.
struct Folder {
    threads: Arc<Semaphore>,
    /// One permit for each record, so that a single hung file holds a single thread.
    records: Registry<Arc<str>, Semaphore>,
    progress: Progress,
    /// The drafts that wait for the next commit. `None` while no thread is committing.
    drafts: Mutex<Option<Batch>>,
}

/// Runs `work`, which concerns `file` alone.
pub(super) async fn run<T: Send + 'static>(
    file: &RecordFile,
    work: impl FnOnce(&RecordFile) -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    let owned = file.clone();
    spawn(file, move |_, _record_permit, reply| drop(reply.send(work(&owned)))).await
}

pub(super) async fn swap(swap: Swap) -> io::Result<Swapped> {
    let file = swap.file.clone();
    let job = move |folder: &Folder, record_permit, reply: Reply<Swapped>| {
        let path = swap.file.folder.clone();
        let draft = swap.write_draft();
        // This thread may go on to commit for others, and must not block its own record meanwhile.
        drop(record_permit);
        match draft {
            Ok(Some(draft)) => folder.commit(&path, draft, reply),
            Ok(None) => drop(reply.send(Ok(Swapped::Lost))),
            Err(error) => drop(reply.send(Err(error))),
        }
    };
    spawn(&file, job).await
}

/// Waits for the permits, runs `job` on a blocking thread, and waits for the job's reply.
async fn spawn<T: Send + 'static>(
    file: &RecordFile,
    job: impl FnOnce(&Folder, OwnedSemaphorePermit, Reply<T>) + Send + 'static,
) -> io::Result<T> {
    let handle = runtime::Handle::try_current().map_err(io::Error::other)?;
    let runtime = RUNTIMES.get(&handle.id(), Runtime::new);
    let folder = runtime.folders.get(&file.folder, Folder::new);
    let record = folder.records.get(&file.key, || Semaphore::new(1));
    let record_permit = wait(&folder.progress, record.acquire_owned()).await?;
    let folder_permit = wait(&folder.progress, folder.threads.clone().acquire_owned()).await?;
    let runtime_permit = wait(&runtime.progress, runtime.threads.clone().acquire_owned()).await?;

    let (reply, answer) = oneshot::channel();
    let shared = folder.clone();
    handle.spawn_blocking(move || {
        let _held_until_the_job_ends = (folder_permit, runtime_permit);
        job(&shared, record_permit, reply);
        shared.progress.advance();
        runtime.progress.advance();
    });
    wait(&folder.progress, answer).await?
}

async fn wait<T, E>(
    progress: &Progress,
    work: impl Future<Output = Result<T, E>>,
) -> io::Result<T> {
    match progress.wait(REPLY_TIMEOUT, work).await {
        // A runtime that is shutting down drops a job without running it.
        Ok(result) => result.map_err(|_| io::ErrorKind::Interrupted.into()),
        Err(NoAnswer(limit)) => {
            Err(io::Error::other(format!("no answer from the disk within {limit:?}")))
        }
    }
}

impl Runtime {
    fn new() -> Self {
        Self {
            threads: Arc::new(Semaphore::new(THREADS_PER_RUNTIME)),
            folders: Registry::new(),
            progress: Progress::default(),
        }
    }
}

impl Folder {
    fn new() -> Self {
        Self {
            threads: Arc::new(Semaphore::new(THREADS_PER_FOLDER)),
            records: Registry::new(),
            progress: Progress::default(),
            drafts: Mutex::new(None),
        }
    }

    /// Hands `draft` to the thread that is committing. If there is none, this thread commits, and
    /// goes on until no draft is left.
    ///
    /// This is for speed. A commit lists the whole folder, and drafts that are committed together
    /// share the listing. docs/internals/measurements.md has what that saves with thousands of records.
    fn commit(&self, path: &Path, draft: Draft, reply: Reply<Swapped>) {
        let mut drafts = lock(&self.drafts);
        if let Some(waiting) = drafts.as_mut() {
            return waiting.push((draft, reply));
        }
        let mut batch = vec![(draft, reply)];
        while !batch.is_empty() {
            *drafts = Some(Vec::new());
            drop(drafts);
            let (written, replies): (_, Vec<_>) = mem::take(&mut batch).into_iter().unzip();
            for (reply, result) in replies.into_iter().zip(record::commit(path, written)) {
                let _ = reply.send(result);
            }
            self.progress.advance();
            if lock(&self.drafts).as_ref().is_some_and(|waiting| waiting.len() > 1) {
                thread::sleep(BATCH_TIME);
            }
            drafts = lock(&self.drafts);
            batch = drafts.take().unwrap_or_default();
        }
    }
}

/// Gives everyone who asks for a key the same value, for as long as any of them holds it.
struct Registry<K, V>(Mutex<HashMap<K, Weak<V>>>);

impl<K: Clone + Eq + Hash, V> Registry<K, V> {
    fn new() -> Self {
        Self(Mutex::default())
    }

    fn get(&self, key: &K, make: impl FnOnce() -> V) -> Arc<V> {
        let mut values = lock(&self.0);
        values.get(key).and_then(Weak::upgrade).unwrap_or_else(|| {
            // Sweeping only when the map is full, and then leaving room, keeps the sweeps rare.
            if values.len() == values.capacity() {
                values.retain(|_, value| value.strong_count() > 0);
                let in_use = values.len();
                values.reserve(in_use);
            }
            let value = Arc::new(make());
            values.insert(key.clone(), Arc::downgrade(&value));
            value
        })
    }
}
