//! Real stores and real processes. `tests/run` installs the servers that they need.

#![cfg(unix)]

#[cfg(all(feature = "rustls-no-provider", feature = "postgres", feature = "redis"))]
mod certificates;
#[cfg(feature = "cli")]
mod cli;
#[cfg(all(feature = "postgres", feature = "redis"))]
mod dropouts;
mod folder;
mod folder_threads;
mod folder_users;
#[cfg(any(feature = "postgres", feature = "redis"))]
mod outages;
#[cfg(any(feature = "postgres", feature = "redis"))]
mod port;
#[cfg(feature = "postgres")]
mod postgres;
#[cfg(feature = "postgres")]
mod postgres_failover;
#[cfg(feature = "postgres")]
mod postgres_server;
#[cfg(feature = "postgres")]
mod postgres_tables;
mod probe;
mod processes;
#[cfg(feature = "redis")]
mod redis;
#[cfg(feature = "redis")]
mod redis_cluster;
#[cfg(feature = "redis")]
mod redis_faults;
#[cfg(feature = "redis")]
mod redis_sentinel;
#[cfg(feature = "redis")]
mod redis_server;
#[cfg(all(feature = "postgres", feature = "redis"))]
mod slow;
mod stores;
#[path = "../support/mod.rs"]
mod support;
#[cfg(all(feature = "rustls-no-provider", feature = "postgres", feature = "redis"))]
mod tls;
mod workspaces;

use support::wait::eventually;
