//! How long to hold back after a failed token request.

use std::time::Duration;

use http::StatusCode;
use serde::{Deserialize, Serialize};

use crate::{
    error::{Error, ErrorKind, Report},
    quota::Quota,
    util::time::{DAY, MINUTE, Time},
};

const SECOND: Duration = Duration::from_secs(1);

/// With jitter this is 7.5 minutes at most, so service returns within ten of a fault's end. It is
/// also longer than the default budget's interval, so a long fault leaves some of the burst.
const LONGEST: Duration = Duration::from_secs(6 * 60);

const QUOTA_PROBE: Duration = Duration::from_secs(15 * 60);

/// A failed token request.
#[derive(Clone, Debug)]
pub(crate) struct Setback {
    pub error: Error,
    /// Whether it may have reached Clear.
    pub sent: bool,
    pub retry_after: Option<Duration>,
    pub at: Time,
    /// From 0 to 1.
    pub jitter: f64,
}

/// The back-off that the whole fleet observes. It lasts until a request succeeds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Hold {
    until: Time,
    /// The lease under which the request failed.
    pub lease: u64,
    fault: Fault,
    /// Failures in a row with this fault.
    failures: u32,
    error: Report,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Fault {
    /// Costs no quota, so it can be retried often.
    Unreachable,
    /// Clear may have issued a token that never arrived.
    Transient,
    /// Needs an admin.
    Denied,
    OverQuota,
}

impl Fault {
    fn of(setback: &Setback) -> Self {
        match (setback.error.kind(), setback.error.status()) {
            _ if !setback.sent => Self::Unreachable,
            (ErrorKind::Quota, _) => Self::OverQuota,
            (ErrorKind::SecretMissing | ErrorKind::SecretRejected | ErrorKind::IpNotAllowed, _)
            | (_, Some(StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN)) => Self::Denied,
            _ => Self::Transient,
        }
    }

    /// Before jitter.
    fn longest_pause(self) -> Duration {
        match self {
            Self::Unreachable => MINUTE / 2,
            Self::Transient | Self::Denied => LONGEST,
            // No window is longer than a day, so a longer wait is a mistake.
            Self::OverQuota => DAY,
        }
    }
}

/// `first`, doubled for each failure after the first, up to `longest`.
pub(super) fn doubling(first: Duration, failures: u32, longest: Duration) -> Duration {
    let factor = 2_u32.saturating_pow(failures.saturating_sub(1));
    first.saturating_mul(factor).min(longest)
}

impl Hold {
    pub(super) fn after(
        previous: Option<&Self>,
        setback: &Setback,
        lease: u64,
        quota: Quota,
    ) -> Self {
        let fault = Fault::of(setback);
        let previous = previous.filter(|hold| hold.fault == fault);
        let failures = previous.map_or(1, |hold| hold.failures.saturating_add(1));
        let longest = fault.longest_pause();
        let ladder = |first| doubling(first, failures, longest).mul_f64(1.0 + setback.jitter / 4.0);

        let pause = match (fault, setback.retry_after) {
            (Fault::Unreachable | Fault::Transient, _) => ladder(SECOND),
            (Fault::Denied, _) => ladder(MINUTE / 2),
            (Fault::OverQuota, Some(delay)) => delay.clamp(SECOND, longest),
            (Fault::OverQuota, None) => {
                let reset = setback.at.floor(quota.window()) + quota.window();
                (reset.since(setback.at) + 2 * SECOND).min(QUOTA_PROBE)
            }
        };
        Self {
            until: setback.at + pause,
            lease,
            fault,
            failures,
            error: setback.error.report().clone(),
        }
    }

    /// A wait longer than any pause was set by a clock that has since been put back, and is void.
    pub(super) fn remaining(&self, now: Time) -> Duration {
        let longest = self.fault.longest_pause();
        Some(self.until.since(now)).filter(|&left| left <= longest * 3 / 2).unwrap_or_default()
    }

    /// Whether its fault still matters. One that nobody has run into for long does not.
    pub fn stands(&self, now: Time) -> bool {
        now < self.until + LONGEST
    }

    pub fn error(&self) -> Error {
        Error::from_report(self.error.clone())
    }

    pub(super) fn may_have_revoked(&self) -> bool {
        self.fault == Fault::Transient
    }

    /// One lost reply should not fail the requests whose token it revoked.
    pub(super) fn is_worth_waiting_out(&self, wait: Duration) -> bool {
        self.may_have_revoked() && self.failures == 1 && wait <= 2 * SECOND
    }
}
