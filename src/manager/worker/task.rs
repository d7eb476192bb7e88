//! Keeps the worker running on whichever runtime needs it.

use std::sync::Arc;

use tokio::{
    sync::{Mutex, OwnedMutexGuard},
    time::timeout,
};

use super::Worker;

/// Spawns the worker's task on this runtime, unless it is running.
pub(in crate::manager) fn start(worker: &Arc<Mutex<Worker>>) {
    if let Ok(worker) = worker.clone().try_lock_owned() {
        // Made outside the task, so that it is dropped even if the task is never polled.
        tokio::spawn(Running(Some(worker)).run());
    }
}

struct Running(Option<OwnedMutexGuard<Worker>>);

impl Running {
    async fn run(mut self) {
        let Some(worker) = &mut self.0 else { return };
        while !worker.board.inbox.is_closed() {
            // Boxed, so that a sleeping task does not keep room for a whole token request.
            let pause = Box::pin(worker.step()).await;
            if pause.is_zero() {
                tokio::task::yield_now().await;
            } else {
                let _ = timeout(pause, worker.board.inbox.rung()).await;
            }
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let Some(mut worker) = self.0.take() else { return };
        let board = worker.board.clone();
        let waiters = worker.desk.close();
        // Unlocked first, so that the callers who are let go can start it again.
        drop(worker);
        drop((waiters, board.inbox.take()));
    }
}
