//! Everything that can hold back one replica's next token request, gathered for [`decide`].
//!
//! [`decide`]: super::decide

use std::time::Duration;

use super::{Backoff, Budget, Now, Priority, quota::Quota};
use crate::{
    error::{Error, ErrorKind},
    util::time::{MINUTE, SECOND, doubling},
};

#[derive(Debug)]
pub(crate) struct Limits {
    pub quota: Quota,
    pub budget: Budget,
    pub priority: Priority,
    /// The fleet's back-off or this replica's own, whichever ends later.
    pub backoff: Option<Backoff>,
    /// Up to a minute's wait for the other replicas' sake, which callers sit out. See [`head_start`] and
    /// [`spacing`].
    pub delay: Duration,
}

impl Limits {
    /// How long until both the back-off and the budget allow a request.
    pub fn wait(&self, now: Now) -> Duration {
        let backoff = self.backoff.as_ref().map(|backoff| backoff.remaining(now.latest));
        self.budget.wait(self.priority, self.quota, now).max(backoff.unwrap_or_default())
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
}

/// How long a replica lets those of higher priority go first. One that may hang or lose the reply
/// then takes the lease only if no better one wants it. Waiting replicas look at the lease four times
/// a second, so a quarter of a second is enough for each step.
pub(crate) fn head_start(priority: Priority, has_got_token: bool) -> Duration {
    match priority {
        Priority::Proven if has_got_token => Duration::ZERO,
        // Its calls succeed, but Clear may yet turn its token request away. When the burst is spent,
        // that would cost the whole fleet another interval.
        Priority::Proven => SECOND / 4,
        Priority::Unproven => SECOND / 2,
        Priority::Failed => SECOND,
    }
}

/// The gap between different replicas' tries, after this many have met a lost or unreadable reply.
///
/// Each may have a fault of its own, so the first few follow quickly, and a sixth still gets its token
/// within 5 s. After that the fault is probably Clear's. Without a growing gap, every replica and
/// every new job would try once, and a fault of seconds would spend the whole burst.
pub(crate) fn spacing(failed_replicas: u32) -> Duration {
    match failed_replicas {
        0 => Duration::ZERO,
        1..=5 => SECOND / 2,
        more => doubling(SECOND * 2, more - 5, MINUTE),
    }
}
