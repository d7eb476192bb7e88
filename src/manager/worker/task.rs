//! Keeps the worker running on whichever runtime needs it.
//!
//! The worker's state outlives any one runtime. If its runtime shuts down, the next caller spawns it
//! again. A current-thread runtime can also be kept but no longer driven, as blocking wrappers do.
//! Callers on other runtimes then find that it does not respond, drop its future, and spawn a new one.

use std::{
    future::poll_fn,
    sync::{Arc, Mutex, Weak},
    task::{Poll, Waker},
    time::Duration,
};

use futures_util::{FutureExt, future::BoxFuture};
use tokio::{
    runtime::{self, Handle, RuntimeFlavor},
    sync::OwnedMutexGuard,
    time::{Instant, timeout},
};

use super::{Worker, poll};
use crate::{error::Error, manager::shared::Shared, util::sync::lock};

/// How long a runtime may leave the worker unpolled before another takes it over.
const STALL: Duration = Duration::from_millis(100);
/// The same during a token request, whose reply a takeover would lose.
const STALL_IN_FLIGHT: Duration = Duration::from_secs(1);

pub(crate) struct Task {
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
    pub fn new(shared: Arc<Shared>) -> Result<Self, Error> {
        Ok(Self { worker: Arc::new(Worker::new(shared)?.into()), host: Mutex::default() })
    }

    /// Spawns the worker on `runtime`, unless it is running. Returns how soon a caller who is still
    /// waiting should call again.
    pub fn ensure_running(&self, runtime: &Handle, shared: &Shared) -> Duration {
        let host = lock(&self.host).clone().filter(|(id, _)| *id != runtime.id());
        let foreign = host.and_then(|(_, spawned)| spawned.upgrade());
        if let Some(spawned) = &foreign {
            let limit = if shared.has_unsaved() { STALL_IN_FLIGHT } else { STALL };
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
        let future = Running(Some(worker)).run(runtime.id()).boxed();
        let spawned =
            Arc::new(Mutex::new(Spawned { future: Some(future), waker: None, woken_at: None }));
        let can_stall = runtime.runtime_flavor() == RuntimeFlavor::CurrentThread;
        *lock(&self.host) = can_stall.then(|| (runtime.id(), Arc::downgrade(&spawned)));
        runtime.spawn(poll_fn(move |cx| {
            let mut spawned = lock(&spawned);
            (spawned.waker, spawned.woken_at) = (Some(cx.waker().clone()), None);
            spawned.future.as_mut().map_or(Poll::Ready(()), |future| future.poll_unpin(cx))
        }));
        STALL_IN_FLIGHT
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
struct Running(Option<OwnedMutexGuard<Worker>>);

impl Running {
    async fn run(mut self, runtime: runtime::Id) {
        let Some(worker) = &mut self.0 else { return };
        let poll = poll::Poll::new(runtime, worker.shared.config.store.is_shared());
        while !worker.shared.inbox.is_closed() {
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
        let Some(mut worker) = self.0.take() else { return };
        let shared = worker.shared.clone();
        let callers = worker.publisher.close();
        // Unlocked first, so that the callers who are let go can start it again.
        drop(worker);
        drop((callers, shared.inbox.take()));
    }
}
