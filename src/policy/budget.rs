//! The budget: a rate limit that keeps token requests within Clear's quota.
//!
//! Clear allows a secret 288 token requests a day. Counting them is not enough: a fault could spend
//! all 288 by breakfast, and the company could not file until midnight UTC. So the budget is a token
//! bucket. On the default quota it allows a *burst* of 12 requests at once, and earns one request
//! back in each *interval* of 313 s. The burst and a day's intervals add up to the quota, so any 24
//! hours stay within it, wherever Clear puts the boundary. As a second guard, requests are also
//! counted for each UTC window, and stop when that count reaches the quota.
//!
//! The bucket is stored as the time at which it will be full again. The time until then is the
//! *debt*: each request adds one interval to it, and it shrinks as time passes.
//!
//! The last requests of the burst are a *reserve*, which only a replica of high [`Priority`] may
//! spend. A replica that keeps failing, or keeps restarting, then cannot take the request that a
//! healthy one needs to recover from a revocation.
//!
//! # Clocks
//!
//! Time that passes refills the bucket, so a clock that jumps forward could create requests. [`Now`]
//! therefore has two readings. `steady` ignores jumps and suspends, and `latest` includes them. We
//! cannot tell which is true, so the debt is worked out by both, and the larger one counts.

use std::time::Duration;

use super::{Now, quota::Quota};
use crate::util::time::{MINUTE, Time};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Budget {
    /// Requests ever begun, sent or not. It only grows, so it shows which of two copies is newer.
    pub attempts: u64,
    /// Requests in the UTC window that `last_at` falls in.
    pub used: u32,
    /// When the last request was made, by the steady clock.
    pub last_at: Time,
    /// When the debt will be zero, by the steady clock.
    pub refilled_at: Time,
    /// How far `latest` was ahead of `steady` at the last request. Adding it to the two times above
    /// gives them by the `latest` clock.
    pub gap_millis: i64,
}

/// How much of the burst a replica may spend.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Priority {
    /// Its last token request met a fault that may be its own. It leaves 5 of 12.
    Failed,
    /// It may be a broken replica that keeps restarting, and so forgets its failures. It leaves 3.
    Unproven,
    /// It is established, or has fetched a token before. It may spend everything.
    Proven,
}

/// How a reply's `Date` header corrected the clock.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Correction {
    /// The corrected time.
    pub now: Time,
    /// How far that moved the steady clock forward.
    pub by_millis: i64,
}

fn burst(quota: Quota) -> u32 {
    (quota.limit() / 24).max(3).min(quota.limit())
}

/// The time in which the budget earns one request.
pub(super) fn interval(quota: Quota) -> Duration {
    let earned_per_window = u64::from(quota.limit() - burst(quota)).max(1);
    Duration::from_millis((quota.window().as_secs() * 1000).div_ceil(earned_per_window))
}

impl Budget {
    /// Requests in the current UTC window.
    pub fn used(&self, quota: Quota, now: Time) -> u32 {
        let is_new_window = now.floor(quota.window()) > self.last_at;
        if is_new_window { 0 } else { self.used }
    }

    /// How long until a replica of this priority may make a request.
    pub fn wait(&self, priority: Priority, quota: Quota, now: Now) -> Duration {
        let (burst, interval, debt) = (burst(quota), interval(quota), self.debt(quota, now));
        let until_more_than =
            |left: u32| debt.saturating_sub(interval * burst.saturating_sub(left + 1));
        let (reserve, idle_limit) = match priority {
            Priority::Proven => (0, Duration::ZERO),
            Priority::Unproven => (burst / 4, interval * 7 / 5),
            Priority::Failed => (burst * 5 / 12, interval * 3 / 2),
        };
        // If nobody has requested a token for a while, ignore the reserve. Refilling a spent reserve
        // takes up to half an hour, and a lone replica must still recover in ten minutes. The limit is
        // longer than an interval, so the reserve refills even while such requests go on.
        let until_idle = (self.last_at + idle_limit).since(now.steady);
        let wait = until_more_than(0).max(until_more_than(reserve).min(until_idle));
        if self.used(quota, now.steady) < quota.limit() {
            return wait;
        }
        wait.max((now.steady.floor(quota.window()) + quota.window()).since(now.steady))
    }

    /// How long until the whole burst is back.
    fn debt(&self, quota: Quota, now: Now) -> Duration {
        let steady = self.refilled_at.since(now.steady);
        let latest = self.refilled_at.shifted(self.gap_millis).since(now.latest);
        // Debt cannot exceed one burst. A larger value came from a clock jump that has since been
        // undone, so ignore it. The minute allows for replicas whose clocks differ a little.
        let is_possible = latest <= interval(quota) * burst(quota) + MINUTE;
        if is_possible { steady.max(latest) } else { steady }
    }

    /// This budget after `requests` more.
    pub fn charged(self, requests: u32, quota: Quota, now: Now) -> Self {
        Self {
            attempts: self.attempts.saturating_add(requests.into()),
            used: self.used(quota, now.steady).saturating_add(requests),
            last_at: self.last_at.max(now.steady),
            refilled_at: now.steady + self.debt(quota, now) + interval(quota) * requests,
            gap_millis: now.latest.offset_from(now.steady),
        }
    }

    /// This budget after one request, dated by Clear's reply.
    ///
    /// The request had to be charged before it was sent, by our own clock, which gave `provisional`.
    /// If the reply shows that our clock was behind, moving it forward must not reduce the debt. We do
    /// not know when it fell behind, so the earlier requests may be more recent than their dates say.
    pub fn charged_at_reply(self, provisional: Self, correction: Correction, quota: Quota) -> Self {
        let dated = Self { gap_millis: 0, ..self }.charged(1, quota, correction.now.into());
        let still_owed = provisional.refilled_at.shifted(correction.by_millis);
        Self { refilled_at: dated.refilled_at.max(still_owed), ..dated }
    }

    /// This budget after a request that was begun but never sent, which is free.
    pub fn after_unsent_request(self) -> Self {
        Self { attempts: self.attempts.saturating_add(1), ..self }
    }

    /// Adds `other`, which replicas counted from zero after the store had lost this budget.
    pub fn plus(self, other: Self, quota: Quota) -> Self {
        let then = Now { steady: other.last_at, latest: other.last_at.shifted(other.gap_millis) };
        self.charged(other.used, quota, then)
    }

    /// Cuts the debt to one burst, after requests made during a store outage were added to it. A
    /// larger debt would only prolong the outage, and the window's count still guards the quota.
    pub fn with_debt_capped(self, quota: Quota, now: Time) -> Self {
        Self { refilled_at: self.refilled_at.min(now + interval(quota) * burst(quota)), ..self }
    }

    /// Moves its times by `millis` after the clock was corrected, but never puts a request after `now`.
    pub fn shifted(self, millis: i64, now: Time) -> Self {
        let millis = millis.min(now.offset_from(self.last_at));
        Self {
            last_at: self.last_at.shifted(millis),
            refilled_at: self.refilled_at.shifted(millis),
            ..self
        }
    }
}

#[cfg(test)]
mod tests;
