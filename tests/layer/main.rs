//! The layer and the middleware, over mocks and over real sockets.

mod fake;
mod load;
mod middleware;
mod readiness;
mod redirects;
mod retry;
mod secrecy;
mod streaming;
#[path = "../support/mod.rs"]
mod support;
mod workspaces;
