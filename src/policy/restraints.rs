//! All that can hold one replica's token request back.

use std::time::Duration;

use super::{Backoff, Budget, Now, Priority};
use crate::{
    error::{Error, ErrorKind},
    limits::REPLICA_SPACING,
    quota::Quota,
    util::time::Time,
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
    /// How many requests in a row have met a fault that may or may not be their replica's own, and
    /// when the last did.
    pub unclear_failures: Option<(u32, Time)>,
    /// How much longer this replica lets the others go first.
    pub yield_for: Duration,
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
        Error::new(ErrorKind::Quota, message)
    }

    /// A pause for the other replicas' sake. `slack` is the time for which the token is still good.
    ///
    /// Without it, a blip at Clear would have every replica try at once, and spend the whole burst.
    pub(super) fn delay(&self, slack: Option<Duration>, now: Now) -> Duration {
        let spacing = self.unclear_failures.map(|(failures, at)| {
            let growth = 4_u32.saturating_pow(failures.saturating_sub(QUICK_TRIES));
            let longest = (slack.unwrap_or_default() / 3).max(REPLICA_SPACING);
            let spacing = REPLICA_SPACING.saturating_mul(growth).min(longest);
            // By distance, so that a clock which is put back cannot stretch it far.
            spacing.saturating_sub(now.latest.since(at).max(at.since(now.latest)))
        });
        spacing.unwrap_or_default().max(self.yield_for)
    }
}
