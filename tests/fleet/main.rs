//! Real stores and real processes. With the `redis` feature, these tests need `redis-server`.

#![cfg(unix)]

#[cfg(feature = "cli")]
mod cli;
mod folder;
mod processes;
#[cfg(feature = "redis")]
mod redis;
#[cfg(feature = "redis")]
mod redis_server;
mod stores;
#[path = "../support/mod.rs"]
mod support;

use support::{MINUTE, ms};

/// Waits for something that another process does.
async fn eventually(mut condition: impl AsyncFnMut() -> bool) {
    let waiting = async {
        while !condition().await {
            tokio::time::sleep(ms(10)).await;
        }
    };
    tokio::time::timeout(MINUTE, waiting).await.expect("it never happened");
}
