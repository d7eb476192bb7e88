//! What the scenarios share: a replica of any build, its store and its token endpoint.

mod fleet;
pub mod logs;
mod model;
mod replica;
mod storage;

use std::time::Duration;

use tokio::time::{Instant, sleep};

pub use self::{
    fleet::Fleet,
    model::{Model, Trouble},
    replica::{Build, Endpoint, Replica, Settings},
    storage::Storage,
};

pub const SECOND: Duration = Duration::from_secs(1);
pub const HOUR: Duration = Duration::from_secs(3600);
pub const DAY: Duration = Duration::from_secs(86_400);
/// Longer than any wait that a scenario means to have.
pub const PATIENCE: Duration = Duration::from_secs(120);

pub const RELEASES: [Build; 2] = [Build::V0_1_0, Build::V0_1_1];

/// Each release with today's build, in both orders.
pub const BOTH_WAYS: [(Build, Build); 4] = [
    (Build::V0_1_0, Build::Today),
    (Build::Today, Build::V0_1_0),
    (Build::V0_1_1, Build::Today),
    (Build::Today, Build::V0_1_1),
];

pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let start = Instant::now();
    while !holds().await {
        assert!(start.elapsed() < PATIENCE, "it never happened: {what}");
        sleep(SECOND / 10).await;
    }
}
