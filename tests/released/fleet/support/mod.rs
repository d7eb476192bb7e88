//! What the scenarios share: a replica of either build, its store and its token endpoint.

mod fleet;
pub mod logs;
mod model;
mod replica;
mod storage;

use std::time::Duration;

use tokio::time::{Instant, sleep};

pub use self::{
    fleet::Fleet,
    model::Model,
    replica::{Build, Endpoint, Replica, Settings},
    storage::Storage,
};

pub const SECOND: Duration = Duration::from_secs(1);
/// Longer than any wait that a scenario means to have.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// Each build in each of two roles.
pub const BOTH_WAYS: [(Build, Build); 2] =
    [(Build::Released, Build::Today), (Build::Today, Build::Released)];

pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let start = Instant::now();
    while !holds().await {
        assert!(start.elapsed() < PATIENCE, "it never happened: {what}");
        sleep(SECOND / 10).await;
    }
}
