//! Warnings that an operator can act on, held back so that they do not flood the log.

use std::{sync::Arc, time::Duration};

use tokio::time::Instant;
use tracing::warn;

use super::{RefusedCall, TARGET};
use crate::{
    error::{Error, ErrorKind},
    policy::{Caveat, quota::Quota},
    util::time::HOUR,
};

const FAULT_REMINDER: Duration = Duration::from_secs(15 * 60);
const ONCE: Duration = Duration::MAX;

/// This many revocations in an hour are no longer someone at the portal's button.
const MANY_REVOCATIONS: u32 = 3;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Topic {
    Fault(ErrorKind),
    UnreadableExpiry,
    AlreadyExpired,
    DidNotMove,
    TooShort,
    RefusingRoute,
    Rival,
}

pub(crate) struct Warnings {
    manager: Arc<str>,
    given: Vec<(Topic, Instant)>,
    /// When the current hour of counting began, and its count.
    revocations: Option<(Instant, u32)>,
}

impl Warnings {
    pub fn new(manager: Arc<str>) -> Self {
        Self { manager, given: Vec::new(), revocations: None }
    }

    pub fn fault(&mut self, error: &Error) {
        if let Some(manager) = self.due(Topic::Fault(error.kind()), FAULT_REMINDER) {
            warn!(target: TARGET, manager, kind = ?error.kind(), "{error}");
        }
    }

    pub fn unreadable_expiry(&mut self) {
        if let Some(manager) = self.due(Topic::UnreadableExpiry, ONCE) {
            warn!(target: TARGET, manager, "valid_till is unreadable; the token is used until it gets a 401");
        }
    }

    pub fn caveat(&mut self, caveat: Caveat, quota: Quota) {
        let (topic, message) = match caveat {
            Caveat::AlreadyExpired => (
                Topic::AlreadyExpired,
                "a new token's valid_till has already passed; it is used until it gets a 401, \
                 so check the API client's token lifetime"
                    .to_owned(),
            ),
            Caveat::DidNotMove => (
                Topic::DidNotMove,
                "valid_till did not move with a new token, so it is not refreshed early; \
                 check whether the API client itself is about to expire"
                    .to_owned(),
            ),
            Caveat::TooShort { lifetime, affordable } => (
                Topic::TooShort,
                format!(
                    "tokens last {:.0} s, but {quota} pays for one refresh in {:.0} s, so they are \
                     refreshed late or on demand; give the API client a longer token lifetime",
                    lifetime.as_secs_f64(),
                    affordable.as_secs_f64(),
                ),
            ),
        };
        if let Some(manager) = self.due(topic, ONCE) {
            warn!(target: TARGET, manager, "{message}");
        }
    }

    pub fn refusing_route(&mut self, call: Option<&RefusedCall>) {
        let Some(manager) = self.due(Topic::RefusingRoute, HOUR) else { return };
        RefusedCall::log(call, |span, route| {
            warn!(
                target: TARGET,
                parent: span,
                manager,
                route,
                "a request was refused with a fresh or working token; unless other routes are refused \
                 too, this one takes another kind of token, or this API client may not use that route",
            );
        });
    }

    /// Counts a token that died before its time.
    pub fn revocation(&mut self) {
        let recent = self.revocations.filter(|(since, _)| since.elapsed() < HOUR);
        let (since, earlier) = recent.unwrap_or_else(|| (Instant::now(), 0));
        let revocations = earlier.saturating_add(1);
        self.revocations = Some((since, revocations));
        if revocations < MANY_REVOCATIONS {
            return;
        }
        if let Some(manager) = self.due(Topic::Rival, HOUR) {
            warn!(
                target: TARGET,
                manager,
                revocations,
                "tokens keep being revoked, so another system is probably taking tokens with the \
                 same secret; give it this token store, or a secret of its own",
            );
        }
    }

    /// The manager's name, if `topic` has been quiet for long enough.
    fn due(&mut self, topic: Topic, quiet: Duration) -> Option<&str> {
        self.given.retain(|&(given, at)| given != topic || at.elapsed() < quiet);
        if self.given.iter().any(|&(given, _)| given == topic) {
            return None;
        }
        self.given.push((topic, Instant::now()));
        Some(&self.manager)
    }
}
