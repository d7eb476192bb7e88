//! A failed token request: its error, and what follows from it.

use std::time::Duration;

use super::{Error, ErrorKind};
use crate::util::time::Time;

#[derive(Debug)]
pub(crate) struct Failure {
    pub error: Error,
    /// Whether the request may have reached Clear.
    pub sent: bool,
    /// Any replica would have met it. Otherwise it may come from this one's address, network or
    /// settings.
    pub affects_fleet: bool,
    pub retry_after: Option<RetryAfter>,
    /// The reply's `Date`, whoever made the reply.
    pub date: Option<Time>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RetryAfter {
    Delay(Duration),
    Date(Time),
}

impl Failure {
    pub fn unanswered(message: String, sent: bool) -> Self {
        let error = Error::new(ErrorKind::Transport, message);
        Self { error, sent, affects_fleet: false, retry_after: None, date: None }
    }

    /// How long the reply asks us to wait. A date is measured by the clock of whoever wrote it.
    pub fn requested_wait(&self, now: Time) -> Option<Duration> {
        self.retry_after.map(|it| match it {
            RetryAfter::Delay(delay) => delay,
            RetryAfter::Date(date) => date.since(self.date.unwrap_or(now)),
        })
    }
}
