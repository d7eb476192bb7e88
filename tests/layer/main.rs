//! The layer and the middleware, over mocks and over real sockets.

mod accepted;
mod client;
mod customers;
#[cfg(unix)]
mod delivery;
mod fake;
mod load;
mod memory;
mod middleware;
mod paths;
mod readiness;
mod redirects;
mod retry;
mod secrecy;
mod streaming;
#[path = "../support/mod.rs"]
mod support;
mod workspaces;
mod wrappers;
