//! How long to hold back after a failed token request.

use std::time::Duration;

use http::StatusCode;

use crate::{
    error::{Error, ErrorKind, Failure, Report},
    limits::{
        BRIEF_WAIT, FIRST_BACKOFF, FIRST_DENIED_BACKOFF, LONGEST_BACKOFF, LONGEST_RETRY_AFTER,
        LONGEST_SERVER_RETRY_AFTER, LONGEST_UNREACHABLE_BACKOFF, QUOTA_PROBE, RESET_MARGIN,
    },
    policy::quota::Quota,
    util::time::{SECOND, Time, doubling},
};

/// A pause before the next token request. The count in it lasts until a request succeeds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Backoff {
    pub until: Time,
    pub fault: Fault,
    /// Failures in a row with this fault.
    pub failures: u32,
    pub error: Report,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fault {
    /// Costs no quota, so it can be retried often.
    Unreachable,
    /// Clear may have issued a token that never arrived.
    Transient,
    /// Needs an admin.
    Denied,
    OverQuota,
}

impl Fault {
    fn of(failure: &Failure) -> Self {
        match (failure.error.kind(), failure.error.status()) {
            _ if !failure.sent => Self::Unreachable,
            (ErrorKind::Quota, _) => Self::OverQuota,
            (ErrorKind::SecretMissing | ErrorKind::SecretRejected | ErrorKind::IpNotAllowed, _)
            | (_, Some(StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN)) => Self::Denied,
            _ => Self::Transient,
        }
    }

    /// Before jitter.
    fn longest_pause(self) -> Duration {
        match self {
            Self::Unreachable => LONGEST_UNREACHABLE_BACKOFF,
            Self::Transient | Self::Denied => LONGEST_BACKOFF,
            Self::OverQuota => LONGEST_RETRY_AFTER,
        }
    }
}

impl Backoff {
    /// `jitter` is from 0 to 1.
    pub fn after(
        previous: Option<&Self>,
        failure: &Failure,
        quota: Quota,
        now: Time,
        jitter: f64,
    ) -> Self {
        let fault = Fault::of(failure);
        let previous = previous.filter(|backoff| backoff.fault == fault);
        let failures = previous.map_or(1, |backoff| backoff.failures.saturating_add(1));
        let ladder =
            |first| doubling(first, failures, fault.longest_pause()).mul_f64(1.0 + jitter / 4.0);
        // Either clock may be the wrong one, and a probe too early costs less than one too late.
        let until_reset =
            until_reset(quota, now).min(until_reset(quota, failure.date.unwrap_or(now)));
        let requested = failure.requested_wait(now);

        let pause = match fault {
            Fault::OverQuota => {
                requested.unwrap_or(QUOTA_PROBE).clamp(SECOND, LONGEST_RETRY_AFTER).min(until_reset)
            }
            Fault::Denied => ladder(FIRST_DENIED_BACKOFF),
            _ if failure.error.status() == Some(StatusCode::SERVICE_UNAVAILABLE) => {
                let requested = requested.unwrap_or_default().min(LONGEST_SERVER_RETRY_AFTER);
                ladder(FIRST_BACKOFF).max(requested.min(until_reset))
            }
            Fault::Unreachable | Fault::Transient => ladder(FIRST_BACKOFF),
        };
        Self { until: now + pause, fault, failures, error: failure.error.report().clone() }
    }

    /// Cuts a 429's wait to what [`after`](Self::after) allows. The first release stores a day.
    pub fn capped(mut self, requested_at: Time, quota: Quota) -> Self {
        if self.fault == Fault::OverQuota {
            let longest = LONGEST_RETRY_AFTER.min(until_reset(quota, requested_at));
            self.until = self.until.min(requested_at + longest);
        }
        self
    }

    /// A wait longer than any pause was set by a clock that has since been put back, and is void.
    pub fn remaining(&self, now: Time) -> Duration {
        let longest = self.fault.longest_pause();
        Some(self.until.since(now)).filter(|&left| left <= longest * 3 / 2).unwrap_or_default()
    }

    /// Whether its fault still matters. One that nobody has run into for long does not.
    pub fn stands(&self, now: Time) -> bool {
        now < self.until + LONGEST_BACKOFF
    }

    pub fn error(&self) -> Error {
        let error = Error::from_report(self.error.clone());
        match self.fault {
            Fault::Denied | Fault::OverQuota => error.with_advice(
                "once that is mended, `clear-auth retry` or `retry_now()` ends the wait",
            ),
            Fault::Unreachable | Fault::Transient => error,
        }
    }

    pub fn may_have_revoked(&self) -> bool {
        self.fault == Fault::Transient
    }

    /// One lost reply should not fail the requests whose token it revoked.
    pub(super) fn is_worth_waiting_out(&self, wait: Duration) -> bool {
        self.may_have_revoked() && self.failures == 1 && wait <= BRIEF_WAIT
    }
}

fn until_reset(quota: Quota, time: Time) -> Duration {
    (time.floor(quota.window()) + quota.window()).since(time) + RESET_MARGIN
}
