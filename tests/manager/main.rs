//! The manager and the layer against a model of Clear, on a paused clock.

mod access_token;
mod bad_replicas;
mod clocks;
mod established;
mod faults;
mod fleet;
mod incidents;
mod insight;
mod lost_requests;
mod outages;
mod process;
mod refresh;
mod refusals;
mod routes;
mod secrets;
mod settings;
mod slow_replies;
mod status;
#[path = "../support/mod.rs"]
mod support;
mod waits;
