//! Waiting for something that another task or process does.

use std::{panic::Location, time::Duration};

use tokio::time::{sleep, timeout};

/// Longer than any wait that a test means to have, even on a busy machine.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// Polls until `condition` holds. If it never does, the panic names the caller's line.
#[track_caller]
pub fn eventually(mut condition: impl AsyncFnMut() -> bool) -> impl Future<Output = ()> {
    let caller = Location::caller();
    let polling = async move {
        while !condition().await {
            sleep(Duration::from_millis(20)).await;
        }
    };
    async move {
        timeout(PATIENCE, polling).await.unwrap_or_else(|_| panic!("{caller}: it never happened"))
    }
}
