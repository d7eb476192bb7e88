//! A background task for a value that is used from several Tokio runtimes.

use std::collections::HashMap;

use tokio::{
    runtime::{self, Handle},
    task::AbortHandle,
};

/// A copy of one task on each runtime, since any of the others may shut down or stop being driven.
/// Dropping this ends them all.
#[derive(Default)]
pub(crate) struct TaskPerRuntime(HashMap<runtime::Id, AbortHandle>);

impl TaskPerRuntime {
    /// Spawns `task`, unless `runtime` has a copy.
    pub fn ensure_running(
        &mut self,
        runtime: &Handle,
        task: impl Future<Output = ()> + Send + 'static,
    ) {
        self.0.retain(|_, running| !running.is_finished());
        self.0.entry(runtime.id()).or_insert_with(|| runtime.spawn(task).abort_handle());
    }

    /// A task calls this under the lock where it decides to end. Otherwise `ensure_running` could
    /// count on a task that is about to return.
    pub fn forget_current(&mut self) {
        self.0.remove(&Handle::current().id());
    }
}

impl Drop for TaskPerRuntime {
    fn drop(&mut self) {
        self.0.values().for_each(AbortHandle::abort);
    }
}
