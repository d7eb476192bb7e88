//! All that can hold one replica's token request back.

use std::time::Duration;

use super::{Backoff, Budget, Now, Priority};
use crate::{
    error::{Error, ErrorKind},
    limits::{FIRST_RAISED_SPACING, LONGEST_SPACING, REPLICA_SPACING},
    policy::quota::Quota,
    util::time::{Time, doubling},
};

/// This many replicas may fail in quick succession, in case each has a fault of its own.
const QUICK_TRIES: u32 = 5;

#[derive(Debug)]
pub(crate) struct Restraints {
    pub quota: Quota,
    pub budget: Budget,
    pub priority: Priority,
    /// The fleet's back-off or this replica's own, whichever ends later.
    pub backoff: Option<Backoff>,
    pub unclear_failures: Option<UnclearFailures>,
    /// How much longer this replica lets the others go first.
    pub yield_for: Duration,
}

/// A run of faults that may be their replicas' own, or may be Clear's.
#[derive(Clone, Copy, Debug)]
pub(crate) struct UnclearFailures {
    pub requests: u32,
    /// How many replicas met them. Zero for one that has got a token, and so has no cause to wait.
    pub replicas: u32,
    pub last_at: Time,
}

impl Restraints {
    /// How long until both the back-off and the budget allow a request.
    pub fn wait(&self, now: Now) -> Duration {
        let backoff = self.backoff.as_ref().map(|it| it.remaining(now.latest));
        self.budget.wait_with(self.priority, self.quota, now).max(backoff.unwrap_or_default())
    }

    /// Why there is a [`wait`](Self::wait).
    pub fn error(&self, now: Now) -> Error {
        if let Some(backoff) = &self.backoff {
            return backoff.error();
        }
        let (quota, used) = (self.quota, self.budget.used(self.quota, now.steady));
        let message = format!(
            "token requests are being paced to stay within {quota} ({used} used); if this lasts, \
             look for another system that uses this secret or a replica that keeps failing, or \
             give tokens a longer lifetime"
        );
        let error = Error::new(ErrorKind::Quota, message);
        let retry_helps = self.budget.wait_with(Priority::Unproven, quota, now).is_zero();
        let advice = "after a replica's failure a few are held in reserve, and `clear-auth retry` \
                      or `retry_now()` frees one";
        if retry_helps { error.with_advice(advice) } else { error }
    }

    /// A pause for the other replicas' sake. `slack` is the time for which the token is still good.
    ///
    /// Without it, a blip at Clear would have every replica try at once, and spend the whole burst.
    pub(super) fn delay(&self, slack: Option<Duration>, now: Now) -> Duration {
        let spacing =
            self.unclear_failures.map(|UnclearFailures { requests, replicas, last_at }| {
                let growth = 4_u32.saturating_pow(requests.saturating_sub(QUICK_TRIES));
                let within_slack =
                    REPLICA_SPACING.saturating_mul(growth).min(slack.unwrap_or_default() / 3);
                // A job that runs again and again is a new replica each time, with no back-off of its own.
                let for_newcomers = match replicas.saturating_sub(QUICK_TRIES) {
                    0 => REPLICA_SPACING,
                    more => doubling(FIRST_RAISED_SPACING, more, LONGEST_SPACING),
                };
                // By distance, so that a clock which is put back cannot stretch it far.
                let since = now.latest.since(last_at).max(last_at.since(now.latest));
                within_slack.max(for_newcomers).saturating_sub(since)
            });
        spacing.unwrap_or_default().max(self.yield_for)
    }
}
