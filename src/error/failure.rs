//! A failed token request, as the endpoint reports it to the manager.
//!
//! Callers see only the [`Error`]. The other fields tell the manager whether the request counts against
//! the quota, which replicas should back off, and for how long.

use std::time::Duration;

use super::{Error, ErrorKind};
use crate::util::time::Time;

#[derive(Debug)]
pub(crate) struct Failure {
    pub error: Error,
    /// Whether the request may have reached Clear, and so may have used quota and revoked the token.
    pub sent: bool,
    /// Whether every replica would have failed in the same way. If not, the cause may be this
    /// replica's address, network or settings.
    pub affects_fleet: bool,
    pub retry_after: Option<RetryAfter>,
    /// The reply's `Date`, even if a proxy wrote it. It serves only to interpret `retry_after`.
    pub date: Option<Time>,
}

/// The two forms of the `Retry-After` header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RetryAfter {
    Delay(Duration),
    Date(Time),
}

impl Failure {
    /// A request that got no reply.
    pub fn unanswered(message: String, sent: bool) -> Self {
        let error = Error::new(ErrorKind::Transport, message);
        Self { error, sent, affects_fleet: false, retry_after: None, date: None }
    }

    /// How long the reply asks us to wait. A date is compared with the reply's own `Date` if it has
    /// one, so that a difference between the server's clock and ours does not change the wait.
    pub fn requested_wait(&self, now: Time) -> Option<Duration> {
        self.retry_after.map(|retry_after| match retry_after {
            RetryAfter::Delay(delay) => delay,
            RetryAfter::Date(date) => date.since(self.date.unwrap_or(now)),
        })
    }
}
