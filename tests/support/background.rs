//! Traffic that runs beside a test, and whose failures are not lost.

use std::thread;

use tokio::task::JoinHandle;

/// An endless task. Dropping this stops it, and fails the test if it had already ended. A plain
/// `JoinHandle` would swallow a failed assertion in the task.
pub struct Background(JoinHandle<()>);

pub fn background(endless: impl Future<Output = ()> + Send + 'static) -> Background {
    Background(tokio::spawn(endless))
}

impl Drop for Background {
    fn drop(&mut self) {
        assert!(!self.0.is_finished() || thread::panicking(), "a background task has failed");
        self.0.abort();
    }
}
