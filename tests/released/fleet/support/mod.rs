//! What the scenarios share: a replica of any build, its store and its token endpoint.

mod fleet;
pub mod logs;
mod model;
mod replica;
mod storage;
#[path = "../../../support/wait.rs"]
mod wait;

use std::time::Duration;

pub use self::{
    fleet::Fleet,
    model::{Model, Trouble},
    replica::{Build, Endpoint, Replica, Settings},
    storage::Storage,
    wait::{PATIENCE, eventually},
};

pub const SECOND: Duration = Duration::from_secs(1);
pub const HOUR: Duration = Duration::from_secs(3600);
pub const DAY: Duration = Duration::from_secs(86_400);

pub const RELEASES: [Build; 3] = [Build::V0_1_0, Build::V0_1_1, Build::V0_1_1Late];

/// Each release with today's build, in both orders.
pub const BOTH_WAYS: [(Build, Build); 6] = [
    (Build::V0_1_0, Build::Today),
    (Build::Today, Build::V0_1_0),
    (Build::V0_1_1, Build::Today),
    (Build::Today, Build::V0_1_1),
    (Build::V0_1_1Late, Build::Today),
    (Build::Today, Build::V0_1_1Late),
];
