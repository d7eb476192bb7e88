//! How long to wait after a failed token request.
//!
//! Most waits double with each failure in a row. They are capped so that service returns within ten
//! minutes of a fault's end. Whether a back-off binds one replica or all is decided in `fleet`.

use std::time::Duration;

use http::StatusCode;

use crate::{
    error::{Error, ErrorKind, Failure, Report},
    policy::quota::Quota,
    util::time::{HOUR, SECOND, Time, doubling},
};

/// The first wait after a fault that may pass by itself.
const FIRST_BACKOFF: Duration = SECOND;
/// The first wait after a refused secret or address. An admin needs at least this long to fix those.
const FIRST_DENIED_BACKOFF: Duration = Duration::from_secs(30);
/// With jitter this is 7.5 minutes, inside the ten for recovery. It is longer than the default
/// budget's interval, so a long fault leaves some of the burst.
pub(crate) const LONGEST_BACKOFF: Duration = Duration::from_secs(6 * 60);
/// A failure to connect costs no quota, so it is retried often.
const LONGEST_UNREACHABLE_BACKOFF: Duration = Duration::from_secs(30);
/// The most of a 429's `Retry-After` that is honoured. One odd reply must not cost a day.
const LONGEST_RETRY_AFTER: Duration = HOUR;
/// The most of a 503's `Retry-After` that is honoured, inside the ten minutes for recovery.
const LONGEST_SERVER_RETRY_AFTER: Duration = Duration::from_secs(8 * 60);
/// The wait after a 429 with no `Retry-After`.
const QUOTA_PROBE: Duration = Duration::from_secs(15 * 60);
/// How long after the quota's reset we ask again, since we know Clear's clock only to a second.
const RESET_MARGIN: Duration = Duration::from_secs(2);
/// The longest back-off through which a refused caller is held, rather than failed.
const BRIEF_WAIT: Duration = Duration::from_secs(2);

/// A wait before the next token request. It is kept after it ends, so that the next one can double.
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
    /// The request was never sent.
    Unreachable,
    /// Clear may have issued a token that never arrived.
    Transient,
    /// Clear refused the secret or this address.
    Denied,
    OverQuota,
}

impl Fault {
    pub fn of(failure: &Failure) -> Self {
        match (failure.error.kind(), failure.error.status()) {
            _ if !failure.sent => Self::Unreachable,
            (ErrorKind::Quota, _) => Self::OverQuota,
            (ErrorKind::SecretMissing | ErrorKind::SecretRejected | ErrorKind::IpNotAllowed, _)
            | (_, Some(StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN)) => Self::Denied,
            _ => Self::Transient,
        }
    }

    pub fn may_have_revoked(self) -> bool {
        self == Self::Transient
    }

    /// The cap on the wait, before jitter.
    fn longest_pause(self) -> Duration {
        match self {
            Self::Unreachable => LONGEST_UNREACHABLE_BACKOFF,
            Self::Transient | Self::Denied => LONGEST_BACKOFF,
            Self::OverQuota => LONGEST_RETRY_AFTER,
        }
    }
}

impl Backoff {
    /// The back-off that follows `failure`. `jitter` is from 0 to 1, and adds up to a quarter.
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
        // Our clock or the reply's may be wrong. Take the earlier reset, since asking too early
        // costs one request, and asking too late keeps the company waiting.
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

    /// Cuts a 429's wait to what [`after`](Self::after) allows. Version 0.1.0 stores up to a day.
    pub fn capped(mut self, requested_at: Time, quota: Quota) -> Self {
        if self.fault == Fault::OverQuota {
            let longest = LONGEST_RETRY_AFTER.min(until_reset(quota, requested_at));
            self.until = self.until.min(requested_at + longest);
        }
        self
    }

    /// The time left to wait. More than the cap allows was set by a clock that has since been put
    /// back, so it is ignored.
    pub fn remaining(&self, now: Time) -> Duration {
        let longest = self.fault.longest_pause();
        Some(self.until.since(now)).filter(|&left| left <= longest * 3 / 2).unwrap_or_default()
    }

    /// Whether the fault still matters. It no longer does once no request has followed for a while.
    pub fn is_recent(&self, now: Time) -> bool {
        now < self.until + LONGEST_BACKOFF
    }

    pub fn error(&self) -> Error {
        let error = Error::from_report(self.error.clone());
        match self.fault {
            Fault::Denied | Fault::OverQuota => error.with_advice(
                "once that is fixed, `clear-auth retry` or `retry_now()` ends the wait",
            ),
            Fault::Unreachable | Fault::Transient => error,
        }
    }

    /// Whether refused callers should wait for the next try. One lost reply revokes their token, and
    /// should not fail their requests too.
    pub(super) fn is_worth_waiting_out(&self, wait: Duration) -> bool {
        self.fault.may_have_revoked() && self.failures == 1 && wait <= BRIEF_WAIT
    }
}

fn until_reset(quota: Quota, time: Time) -> Duration {
    (time.floor(quota.window()) + quota.window()).since(time) + RESET_MARGIN
}
