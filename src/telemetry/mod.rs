//! Every log event and metric. `docs/library/monitoring.md` lists them.

#[cfg(feature = "metrics")]
mod metrics;
mod refused_call;
mod warnings;

use std::{sync::Arc, time::Duration};

pub(crate) use self::{metrics::Gauges, refused_call::RefusedCall, warnings::Warnings};
use crate::{
    error::{Error, ErrorKind},
    policy::{Reason, Schedule},
};

/// One target, so that a filter need not know the crate's modules.
const TARGET: &str = "clear_auth";

pub(crate) fn asking(manager: &str, reason: Reason) {
    tracing::debug!(target: TARGET, manager, reason = reason.as_str(), "requesting a token");
}

/// `cause` is the call whose refusal led to the token, if one did.
pub(crate) fn granted(
    manager: &Arc<str>,
    reason: Reason,
    token: Schedule,
    cause: Option<&RefusedCall>,
) {
    RefusedCall::log(cause, |span, route| {
        tracing::info!(
            target: TARGET,
            parent: span,
            manager = &**manager,
            reason = reason.as_str(),
            route,
            expires_at = token.expires_at.map(tracing::field::display),
            refresh_at = token.refresh_at.map(tracing::field::display),
            "got a new token",
        );
    });
    metrics::token_request(manager, "ok");
}

pub(crate) fn failed(manager: &Arc<str>, reason: Reason, error: &Error, sent: bool) {
    let outcome = match error.kind() {
        _ if !sent => "unreachable",
        ErrorKind::SecretMissing => "secret_missing",
        ErrorKind::SecretRejected => "secret_rejected",
        ErrorKind::IpNotAllowed => "ip_not_allowed",
        ErrorKind::Quota => "quota",
        ErrorKind::Server => "server",
        ErrorKind::Transport => "transport",
        _ => "bad_reply",
    };
    let reason = reason.as_str();
    tracing::info!(target: TARGET, manager = &**manager, reason, outcome, %error, "the token request failed");
    metrics::token_request(manager, outcome);
}

pub(crate) fn adopted(manager: &str) {
    tracing::debug!(target: TARGET, manager, "the token in use has changed");
}

pub(crate) fn secret_changed(manager: &str) {
    tracing::info!(target: TARGET, manager, "the client secret has changed");
}

pub(crate) fn took_over(manager: &str) {
    tracing::warn!(
        target: TARGET,
        manager,
        "another replica died or stalled while requesting a token; taking over",
    );
}

pub(crate) fn damaged_record(manager: &str, key: &str) {
    tracing::warn!(
        target: TARGET,
        manager,
        key,
        "the token record is damaged and will be replaced; check what else writes to the store",
    );
}

pub(crate) fn retried(manager: &Arc<str>, refused: bool) {
    let outcome = if refused { "refused" } else { "accepted" };
    tracing::debug!(target: TARGET, manager = &**manager, outcome, "retried a request after a refusal");
    metrics::retry(manager, outcome);
}

pub(crate) fn waited(manager: &Arc<str>, time: Duration) {
    metrics::waited(manager, time);
}

#[cfg(not(feature = "metrics"))]
mod metrics {
    use std::time::{Duration, SystemTime};

    pub fn token_request(_: &str, _: &str) {}
    pub fn retry(_: &str, _: &str) {}
    pub fn waited(_: &str, _: Duration) {}

    pub struct Gauges;

    impl Gauges {
        pub fn new(_: std::sync::Arc<str>) -> Self {
            Self
        }
        pub fn set(&self, _: &str, _: Option<SystemTime>, _: u32) {}
        pub fn clear(&self) {}
    }
}
