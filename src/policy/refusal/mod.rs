//! Tells a dead token from a route that refuses good ones.
//!
//! A refusal is a 401, or another of the [`RefusalStatuses`]. It does not say which of the two it
//! means. Believing every one would let a single bad route spend the quota, and revoke the token
//! under all the good ones. Believing none would leave a revoked token in use for ever.
//!
//! Requests note each success in [`Successes`], with no lock. The worker keeps a [`History`] of the
//! refusals. Together they give the evidence for one refusal, and [`rule`] alone gives the verdict.

mod history;
mod route;
mod rule;
mod statuses;
mod successes;

pub(crate) use self::{
    history::{History, Refusal},
    route::Route,
    rule::{FleetEvidence, Ground, Verdict},
    statuses::RefusalStatuses,
    successes::Successes,
};
