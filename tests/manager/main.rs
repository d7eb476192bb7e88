//! The manager and the layer against a model of Clear, on a paused clock.

mod clocks;
mod faults;
mod fleet;
mod insight;
mod refresh;
mod refusals;
mod secrets;
#[path = "../support/mod.rs"]
mod support;
