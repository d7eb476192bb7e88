//! The built command against real clients. These tests need `python3`, `curl`, `node` and `promtool`.

#![cfg(all(unix, feature = "cli"))]

mod check;
mod clients;
mod config;
mod differential;
mod drill;
mod fake;
mod faults;
mod forwarding;
mod growing;
mod harness;
mod intermediary;
mod isolation;
mod keys;
mod large;
mod limits;
mod listening;
mod mistakes;
mod monitoring;
mod moving;
mod reloading;
mod request_ids;
mod rights;
mod secret_changes;
mod stopping;
#[path = "../support/mod.rs"]
mod support;
mod tasks;
mod workspaces;
