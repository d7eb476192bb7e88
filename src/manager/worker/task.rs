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
use crate::{
    error::Error,
    limits::{STALL, STALL_IN_FLIGHT},
    manager::shared::Shared,
    util::sync::lock,
};

pub(crate) struct Task {
    /// Locked for as long as its future exists.
    worker: Arc<tokio::sync::Mutex<Worker>>,
    /// Where the future is, if that is a runtime that can stall.
    host: Mutex<Option<(runtime::Id, Weak<Mutex<Spawned>>)>>,
}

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
            let patience = if shared.has_unsaved() { STALL_IN_FLIGHT } else { STALL };
            // Dropped here, outside the lock, which frees the worker.
            drop(take_if_stalled(spawned, patience));
        }
        let Ok(worker) = self.worker.clone().try_lock_owned() else {
            // It may also be starting on another runtime just now, so no caller waits blindly.
            return if foreign.is_some() { STALL } else { STALL_IN_FLIGHT };
        };

        // Made outside the future, so that it is dropped even if that is never polled.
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

/// Wakes the task, and takes its future if it has not responded to that within `patience`.
fn take_if_stalled(spawned: &Mutex<Spawned>, patience: Duration) -> Option<BoxFuture<'static, ()>> {
    // It is locked while it is polled.
    let mut spawned = spawned.try_lock().ok()?;
    spawned.waker.take().into_iter().for_each(Waker::wake);
    let waited = spawned.woken_at.get_or_insert_with(Instant::now).elapsed();
    spawned.future.take_if(|_| waited >= patience)
}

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
