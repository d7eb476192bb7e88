//! Runs the file work of every folder store in the process, on few threads.
//!
//! A call to a hung disk cannot be cancelled, and keeps its thread. So jobs wait in a queue for each
//! folder, and there are three limits: one thread for a record, a few for a folder, and a share of
//! Tokio's blocking pool for all folders together. The threads empty the queues by themselves, so a
//! caller whose runtime has stopped holds nobody up.

use std::{
    collections::{HashMap, VecDeque},
    io, mem,
    path::Path,
    sync::{Arc, LazyLock, Mutex},
};

use tokio::sync::oneshot;

use super::record::{self, Draft, RecordFile, Swap, Swapped};
use crate::util::sync::lock;

/// Syncs that run together share the file system's commits.
const FOLDER_THREADS: usize = 8;
/// A quarter of Tokio's default pool.
const ALL_THREADS: usize = 128;
/// Past this a folder gets only one thread, so that it takes many hung folders to stall the rest.
const SPARE_THREADS: usize = 16;

static POOL: LazyLock<Mutex<Pool>> = LazyLock::new(Mutex::default);

pub(super) type Reply<T> = oneshot::Sender<io::Result<T>>;

pub(super) enum Job {
    Read(RecordFile, Reply<Option<Vec<u8>>>),
    Draft(Swap, Reply<Swapped>),
    /// Commits every draft that is made before its turn. The busier the folder, the more those are.
    Commit,
}

#[derive(Default)]
struct Pool {
    queues: HashMap<Arc<Path>, Queue>,
    /// The folders that have jobs, and got no thread.
    waiting: VecDeque<Arc<Path>>,
    threads: usize,
    /// Jobs are numbered as they start.
    last_job: u64,
}

#[derive(Default)]
struct Queue {
    jobs: VecDeque<Job>,
    drafts: Vec<(Draft, Reply<Swapped>)>,
    /// The job that is running on each record.
    running: HashMap<Arc<str>, u64>,
    threads: usize,
    last_job: u64,
}

pub(super) fn submit(folder: &Arc<Path>, job: Job) {
    // First, because it panics outside a runtime.
    let runtime = tokio::runtime::Handle::current();
    if lock(&POOL).push(folder, job) {
        let thread = Thread(Some(folder.clone()));
        runtime.spawn_blocking(|| thread.run());
    }
}

/// A number that changes while the work ahead of a job on `file` is getting done.
pub(super) fn progress(file: &RecordFile) -> u64 {
    let pool = lock(&POOL);
    match pool.queues.get(&file.folder).filter(|queue| queue.threads > 0) {
        Some(queue) => queue.running.get(&file.key).copied().unwrap_or(queue.last_job),
        None => pool.last_job,
    }
}

impl Pool {
    /// Says whether to start a thread, which is then counted.
    fn push(&mut self, folder: &Arc<Path>, job: Job) -> bool {
        let is_new = !self.queues.contains_key(folder);
        let queue = self.queues.entry(folder.clone()).or_default();
        if queue.jobs.len() == queue.jobs.capacity() {
            queue.jobs.retain(Job::is_wanted);
        }
        queue.jobs.push_back(job);
        let limit = if queue.threads == 0 { ALL_THREADS } else { SPARE_THREADS };
        let start = queue.threads < FOLDER_THREADS && self.threads < limit;
        if start {
            queue.threads += 1;
            self.threads += 1;
        } else if is_new {
            self.waiting.push_back(folder.clone());
        }
        start
    }

    /// The next job for a thread of `folder`. Failing that, the thread moves on to a folder that has
    /// none, or ends.
    fn pop(&mut self, thread: &mut Option<Arc<Path>>) -> Option<(Arc<Path>, Job)> {
        while let Some(folder) = thread.clone() {
            let queue = self.queues.entry(folder.clone()).or_default();
            let is_free = |job: &Job| job.key().is_none_or(|key| !queue.running.contains_key(key));
            if let Some(job) =
                queue.jobs.iter().position(is_free).and_then(|n| queue.jobs.remove(n))
            {
                self.last_job += 1;
                queue.last_job = self.last_job;
                queue.running.extend(job.key().map(|key| (key.clone(), self.last_job)));
                return Some((folder, job));
            }
            self.leave(&folder);
            *thread = self.waiting.pop_front();
            if let Some(next) = thread {
                self.queues.entry(next.clone()).or_default().threads += 1;
                self.threads += 1;
            }
        }
        None
    }

    fn leave(&mut self, folder: &Arc<Path>) {
        let queue = self.queues.entry(folder.clone()).or_default();
        queue.threads -= 1;
        self.threads -= 1;
        match (queue.threads, queue.jobs.len()) {
            (0, 0) => drop(self.queues.remove(folder)),
            (0, _) => self.waiting.push_back(folder.clone()),
            _ => {}
        }
    }
}

/// A counted thread, and the folder that it serves.
struct Thread(Option<Arc<Path>>);

impl Thread {
    fn run(mut self) {
        while let Some((folder, job)) = self.next_job() {
            let key = job.key().cloned();
            let draft = job.run(&folder);
            with_queue(&folder, |queue| {
                key.and_then(|key| queue.running.remove(&key));
                if draft.is_some() && queue.drafts.is_empty() {
                    queue.jobs.push_back(Job::Commit);
                }
                queue.drafts.extend(draft);
            });
        }
    }

    fn next_job(&mut self) -> Option<(Arc<Path>, Job)> {
        lock(&POOL).pop(&mut self.0)
    }
}

/// A runtime that is shutting down drops a thread's work without running it.
impl Drop for Thread {
    fn drop(&mut self) {
        if let Some(folder) = &self.0 {
            lock(&POOL).leave(folder);
        }
    }
}

impl Job {
    fn key(&self) -> Option<&Arc<str>> {
        match self {
            Self::Read(file, _) | Self::Draft(Swap { file, .. }, _) => Some(&file.key),
            Self::Commit => None,
        }
    }

    fn is_wanted(&self) -> bool {
        match self {
            Self::Read(_, reply) => !reply.is_closed(),
            Self::Draft(_, reply) => !reply.is_closed(),
            Self::Commit => true,
        }
    }

    /// Returns the draft that it made, if any.
    fn run(self, folder: &Arc<Path>) -> Option<(Draft, Reply<Swapped>)> {
        match self {
            _ if !self.is_wanted() => {}
            Self::Read(file, reply) => drop(reply.send(file.read())),
            Self::Draft(swap, reply) => match swap.draft() {
                Ok(Some(draft)) => return Some((draft, reply)),
                ended => drop(reply.send(ended.map(|_| Swapped::Lost))),
            },
            Self::Commit => {
                let batch = with_queue(folder, |queue| mem::take(&mut queue.drafts));
                let (drafts, replies): (_, Vec<_>) = batch.into_iter().unzip();
                for (reply, result) in replies.into_iter().zip(record::commit(folder, drafts)) {
                    let _ = reply.send(result);
                }
            }
        }
        None
    }
}

fn with_queue<T>(folder: &Arc<Path>, change: impl FnOnce(&mut Queue) -> T) -> T {
    change(lock(&POOL).queues.entry(folder.clone()).or_default())
}
