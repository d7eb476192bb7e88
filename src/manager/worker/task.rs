//! Keeps the worker running on whichever runtime needs it, and ends it without losing a token.
//!
//! The worker's state outlives any one runtime. If its runtime shuts down, the next caller spawns it
//! again. A current-thread runtime can also be kept but no longer driven, as blocking wrappers do.
//! Callers on other runtimes then find that it does not respond, drop its future, and spawn a new one.

use std::{
    future::poll_fn,
    sync::{Arc, Mutex, OnceLock, Weak},
    task::{Poll, Waker},
    time::Duration,
};

use futures_util::{FutureExt, future::BoxFuture};
use tokio::{
    runtime::{self, Handle, RuntimeFlavor},
    sync::OwnedMutexGuard,
    time::{Instant, sleep, timeout},
};

use super::{Worker, poll};
use crate::{
    error::{Error, ErrorKind, require_runtime},
    manager::shared::Shared,
    util::{sync::lock, time::DAY},
};

/// How long a runtime may leave the worker unpolled before another takes it over.
const STALL: Duration = Duration::from_millis(100);
/// The same during a token request, whose reply a takeover would lose.
const STALL_IN_FLIGHT: Duration = Duration::from_secs(1);
/// How long `shutdown` keeps trying to save a token. It fits in Kubernetes's 30 s of grace.
const SAVE_AT_SHUTDOWN: Duration = Duration::from_secs(10);
/// The same for a manager that has been dropped, which nobody is waiting for.
const SAVE_AFTER_DROP: Duration = DAY;
/// How often `shutdown` looks whether the token has been saved.
const SHUTDOWN_POLL: Duration = Duration::from_millis(10);

type StartHook = Box<dyn Fn(&Handle) + Send + Sync>;

/// The manager and the running worker each hold this, so it lasts until both are gone.
pub(crate) struct Task {
    shared: Arc<Shared>,
    on_start: OnceLock<StartHook>,
    /// The worker's future holds this lock for as long as it exists, so only one can run.
    worker: Arc<tokio::sync::Mutex<Worker>>,
    /// The runtime that has the future, if it is a current-thread one, which can stall.
    host: Mutex<Option<(runtime::Id, Weak<Mutex<Spawned>>)>>,
}

/// The worker's future, kept where a caller on another runtime can take it away.
struct Spawned {
    future: Option<BoxFuture<'static, ()>>,
    waker: Option<Waker>,
    /// When another runtime woke it, unless it has been polled since.
    woken_at: Option<Instant>,
}

impl Task {
    pub fn new(shared: Arc<Shared>) -> Result<Arc<Self>, Error> {
        let worker = Arc::new(Worker::new(shared.clone())?.into());
        Ok(Arc::new(Self { shared, on_start: OnceLock::new(), worker, host: Mutex::default() }))
    }

    /// Calls `hook` each time that the worker starts on a runtime. Only the first hook is kept.
    pub fn on_start(&self, hook: impl Fn(&Handle) + Send + Sync + 'static) {
        let _ = self.on_start.set(Box::new(hook));
    }

    /// Spawns the worker on `runtime`, unless it is running. Returns how soon a caller who is still
    /// waiting should call again.
    pub fn ensure_running(self: &Arc<Self>, runtime: &Handle) -> Duration {
        let host = lock(&self.host).clone().filter(|(id, _)| *id != runtime.id());
        let foreign = host.and_then(|(_, spawned)| spawned.upgrade());
        if let Some(spawned) = &foreign {
            let limit = if self.shared.has_unsaved() { STALL_IN_FLIGHT } else { STALL };
            // Dropping the future unlocks the worker. That happens here, after `spawned` is unlocked.
            drop(take_if_stalled(spawned, limit));
        }
        let Ok(worker) = self.worker.clone().try_lock_owned() else {
            // It is running. Even so the caller must come back: the worker may be starting on another
            // runtime just now, which is not in `host` yet and may stall.
            return if foreign.is_some() { STALL } else { STALL_IN_FLIGHT };
        };

        // `Running` is made outside the future, so that its `Drop` runs even if the runtime shuts down
        // before the first poll.
        let future = Running { worker: Some(worker), task: self.clone() }.run(runtime.id()).boxed();
        let spawned =
            Arc::new(Mutex::new(Spawned { future: Some(future), waker: None, woken_at: None }));
        let can_stall = runtime.runtime_flavor() == RuntimeFlavor::CurrentThread;
        *lock(&self.host) = can_stall.then(|| (runtime.id(), Arc::downgrade(&spawned)));
        runtime.spawn(poll_fn(move |cx| {
            let mut spawned = lock(&spawned);
            (spawned.waker, spawned.woken_at) = (Some(cx.waker().clone()), None);
            spawned.future.as_mut().map_or(Poll::Ready(()), |future| future.poll_unpin(cx))
        }));
        if let Some(hook) = self.on_start.get() {
            hook(runtime);
        }
        STALL_IN_FLIGHT
    }

    /// Lets no token request start from now on.
    pub fn forbid_requests(&self) {
        self.shared.shut_down();
    }

    /// Forbids token requests, and waits until what came of the last one has been saved.
    pub async fn shutdown(self: &Arc<Self>) -> Result<(), Error> {
        self.forbid_requests();
        let shared = &self.shared;
        let mut failing_since = None;
        while shared.has_unsaved() {
            self.ensure_running(&require_runtime()?);
            let slot = shared.slot.load_full();
            let error = slot.status.last_error().filter(|error| error.kind() == ErrorKind::Store);
            let failing_for = match error {
                Some(_) if !slot.is_refreshing() => {
                    failing_since.get_or_insert_with(Instant::now).elapsed()
                }
                _ => Duration::ZERO,
            };
            if let Some(error) = error.filter(|_| failing_for >= SAVE_AT_SHUTDOWN) {
                let loss = "what came of the last token request could not be saved, and is lost \
                            with this process";
                return Err(Error::new(
                    ErrorKind::Store,
                    format!("{loss}: {}", error.report().message),
                ));
            }
            sleep(SHUTDOWN_POLL).await;
        }
        Ok(())
    }
}

/// Wakes the task, and takes its future if it has not responded to that within `limit`.
fn take_if_stalled(spawned: &Mutex<Spawned>, limit: Duration) -> Option<BoxFuture<'static, ()>> {
    // The lock is held during a poll, and a task that is being polled has not stalled.
    let mut spawned = spawned.try_lock().ok()?;
    spawned.waker.take().into_iter().for_each(Waker::wake);
    let waited = spawned.woken_at.get_or_insert_with(Instant::now).elapsed();
    spawned.future.take_if(|_| waited >= limit)
}

/// The running worker. When it is dropped, waiting callers are let go, and start it again.
struct Running {
    task: Arc<Task>,
    worker: Option<OwnedMutexGuard<Worker>>,
}

impl Running {
    async fn run(mut self, runtime: runtime::Id) {
        let Some(worker) = &mut self.worker else { return };
        let poll = poll::Poll::new(runtime, worker.shared.config.store.is_shared());
        let mut dropped_at = None;
        loop {
            if worker.shared.inbox.is_closed() {
                let waited = dropped_at.get_or_insert_with(Instant::now).elapsed();
                if !worker.shared.has_unsaved() || waited >= SAVE_AFTER_DROP {
                    return;
                }
            }
            // Boxed, so that a sleeping task does not keep room for a whole token request.
            let pause = Box::pin(worker.step()).await;
            if pause.is_zero() {
                tokio::task::yield_now().await;
            } else {
                let _ = timeout(pause.min(poll.longest_pause()), worker.shared.inbox.woken()).await;
            }
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let Some(mut worker) = self.worker.take() else { return };
        let callers = worker.publisher.close();
        // Unlocked first, so that the callers who are let go can start it again.
        drop(worker);
        drop((callers, self.task.shared.inbox.take()));
    }
}
