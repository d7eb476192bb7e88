//! Keeps the running gateway in step with its files.
//!
//! Once a second, [`Reloader`] looks at the config file, the secret and key files and the listener's
//! certificate. After a change, or on SIGHUP, it has the [`Loader`] build a new table and swaps it
//! in. A file that cannot be used is logged, and what was loaded last stays in use.

mod changes;
mod generations;
mod loader;
mod store_trials;

use std::{
    collections::BTreeSet,
    sync::{Arc, mpsc},
    thread,
    time::Duration,
};

use arc_swap::ArcSwap;
use tokio::{
    runtime::Handle,
    sync::oneshot,
    time::{sleep, timeout},
};

pub use self::loader::Loader;
use super::{
    observe::Recorder,
    server::Certificate,
    workspaces::{KeyTable, OpenSessions},
};
use crate::{failure::Failure, signals::Hangup};

const CONFIG_OK: &str = "clear_auth_gateway_config_ok";
const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// A poll that takes longer than this is waiting for a dead disk or a pipe.
const SLOW_POLL: Duration = Duration::from_secs(10);
/// Changed files are read once they have been quiet for this long. Half of a config file can be
/// valid TOML, and loading it would remove the workspaces in the other half.
const QUIET_TIME: Duration = Duration::from_millis(200);
/// Files that never stop changing are read after this many waits.
const MOST_WAITS: usize = 10;
/// While there is a problem, every so many polls reload although no file has changed. The cause may
/// have been a passing one, such as running out of file descriptors.
const POLLS_PER_RETRY: u64 = 10;

pub struct Reloader {
    loader: Loader,
    certificate: Option<Certificate>,
    table: Arc<ArcSwap<KeyTable>>,
    sessions: Arc<OpenSessions>,
    recorder: Recorder,
    /// What the last reload could not use. Each problem is logged once.
    problems: BTreeSet<String>,
    /// Old tables that a request or a probe may still be reading. Were that the last reference, freeing
    /// thousands of workspaces would fall to the serving thread and hold up every call.
    retired: Vec<Arc<KeyTable>>,
}

/// The thread that a [`Reloader`] runs on. Dropping this ends it, after any poll under way.
pub struct ReloadThread(mpsc::Sender<PollRequest>);

struct PollRequest {
    is_hangup: bool,
    done: oneshot::Sender<()>,
}

impl Reloader {
    pub fn new(
        loader: Loader,
        certificate: Option<Certificate>,
        table: Arc<ArcSwap<KeyTable>>,
        sessions: Arc<OpenSessions>,
        recorder: Recorder,
    ) -> Self {
        Self {
            loader,
            certificate,
            table,
            sessions,
            recorder,
            problems: BTreeSet::new(),
            retired: Vec::new(),
        }
    }

    /// Moves to a thread of its own and makes the first load, which fails if nothing can be served.
    ///
    /// On that thread, a slow or hung disk holds up no request. Tokio's pool would do that as well,
    /// but each of its threads would keep the memory of one whole reload.
    ///
    /// The first load runs there too, because the allocator has a heap for each thread. Long-lived
    /// workspace data in the serving thread's heap would fragment it, and slow each request's
    /// allocations.
    pub async fn start(mut self) -> Result<ReloadThread, Failure> {
        let (requests, inbox) = mpsc::channel();
        let (loaded, first_load) = oneshot::channel();
        let runtime = Handle::current();
        thread::Builder::new().name("reload".to_owned()).spawn(move || {
            let _runtime = runtime.enter();
            let _ = loaded.send(self.load_first());
            for (count, PollRequest { is_hangup, done }) in (1..).zip(inbox) {
                self.poll(is_hangup, count % POLLS_PER_RETRY == 0);
                let _ = done.send(());
            }
        })?;
        first_load.await.map_err(|_| Failure::other("loading the configuration panicked"))??;
        Ok(ReloadThread(requests))
    }

    fn load_first(&mut self) -> Result<(), Failure> {
        let table = self.loader.load(&KeyTable::default());
        self.report_problems();
        let table = table?;
        self.certificate
            .iter()
            .try_for_each(|certificate| certificate.load(&mut self.loader.files))?;
        self.publish(table);
        self.set_gauge();
        Ok(())
    }

    fn poll(&mut self, is_hangup: bool, may_retry: bool) {
        if is_hangup {
            tracing::info!("SIGHUP: reloading");
            // Whoever sent the signal is told again what is still wrong.
            self.problems.clear();
        }
        let is_due = is_hangup
            || self.wait_for_changes()
            || (may_retry && !self.problems.is_empty())
            || self
                .table
                .load()
                .workspaces
                .values()
                .any(|workspace| workspace.has_finished_handover());
        if is_due {
            self.reload();
        }
        self.set_gauge();
        if is_hangup && self.problems.is_empty() {
            tracing::info!("reloaded");
        }
        self.retired.retain(|table| Arc::strong_count(table) > 1);
        self.sessions.close_unused();
        // At every poll, since a removed workspace's last calls may still record something.
        let table = self.table.load();
        self.recorder.retain(|name| table.workspaces.contains_key(name));
    }

    /// Says whether any file has changed, and if so first waits for the writer to finish.
    fn wait_for_changes(&mut self) -> bool {
        let mut waits = 0;
        while waits < MOST_WAITS && self.loader.files.poll_changes() {
            thread::sleep(QUIET_TIME);
            waits += 1;
        }
        waits > 0
    }

    fn reload(&mut self) {
        let (old, loader) = (self.table.load_full(), &mut self.loader);
        loader.files.start_over();
        let mut failures = Vec::new();
        let loaded = loader.load(&old).or_else(|failure| {
            failures.push(format!("{}; {}", failure.message, loader::LAST_GOOD));
            loader.load_last_good(&old)
        });
        match loaded {
            Ok(table) => self.publish(table),
            Err(failure) => failures.push(format!("{}; {}", failure.message, loader::LAST_GOOD)),
        }
        let files = &mut self.loader.files;
        if let Some(Err(failure)) =
            self.certificate.as_ref().map(|certificate| certificate.load(files))
        {
            failures.push(format!("{}; the last good certificate stays in use", failure.message));
        }
        files.problems.extend(failures);
        self.report_problems();
    }

    fn report_problems(&mut self) {
        let problems: BTreeSet<_> = self.loader.files.problems.drain(..).collect();
        for problem in problems.difference(&self.problems) {
            tracing::warn!("{problem}");
        }
        if problems.is_empty() && !self.problems.is_empty() {
            tracing::info!("every file is usable again");
        }
        self.problems = problems;
    }

    fn publish(&mut self, table: KeyTable) {
        let new = Arc::new(table);
        let old = self.table.swap(new.clone());
        self.sessions.open(&old, &new);
        changes::log(&old, &new);
        self.retired.push(old);
    }

    fn set_gauge(&self) {
        metrics::gauge!(CONFIG_OK).set(u8::from(self.problems.is_empty()));
    }
}

impl ReloadThread {
    /// Has the thread poll once a second and on SIGHUP, and reports a poll that does not end.
    pub async fn keep_polling(self, mut hangup: Hangup) {
        loop {
            let is_hangup = tokio::select! {
                () = sleep(POLL_INTERVAL) => false,
                () = hangup.next() => true,
            };
            let (done, mut finished) = oneshot::channel();
            if self.0.send(PollRequest { is_hangup, done }).is_err() {
                metrics::gauge!(CONFIG_OK).set(0);
                return tracing::error!("a reload panicked; changed files now need a restart");
            }
            if timeout(SLOW_POLL, &mut finished).await.is_err() {
                tracing::warn!("reading the files hangs; no change takes effect until it ends");
                metrics::gauge!(CONFIG_OK).set(0);
                let _ = finished.await;
            }
        }
    }
}
