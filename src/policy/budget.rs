//! Spends the quota so that some is always left.
//!
//! A leaky bucket allows a burst, then one request each interval. The burst and a window's worth
//! of intervals add up to the quota, so *any* stretch of that length stays within it, wherever
//! Clear puts the boundary. A plain count for each UTC window stands behind that.
//!
//! The end of the burst is a reserve, which only replicas of a higher [`Priority`] may spend.

use std::time::Duration;

use super::Now;
use crate::{
    policy::quota::Quota,
    util::time::{MINUTE, Time},
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Budget {
    /// Leases ever taken. It only grows, so it shows which of two copies is the later.
    pub attempts: u64,
    /// Requests in the window that `last_at` falls in.
    pub used: u32,
    pub last_at: Time,
    /// When the whole burst is available again.
    pub refilled_at: Time,
    /// How much later than `last_at` that request was, if its replica had been suspended before it.
    pub gap_millis: i64,
}

/// A replica's claim on the budget.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Priority {
    Full,
    /// It seems healthy, but has not shown that it can get a token.
    Unproven,
    /// It has had no token of its own and no success, and may be a bad replica that keeps restarting.
    Untried,
    /// Its last request met a fault that may be its own.
    Failed,
}

/// What a reply's `Date` header did to the clock.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Correction {
    pub now: Time,
    pub by_millis: i64,
}

fn burst(quota: Quota) -> u32 {
    (quota.limit() / 24).max(3).min(quota.limit())
}

/// The time in which the budget earns one request.
pub(super) fn interval(quota: Quota) -> Duration {
    let paced = u64::from(quota.limit() - burst(quota)).max(1);
    Duration::from_millis((quota.window().as_secs() * 1000).div_ceil(paced))
}

impl Budget {
    pub fn used(&self, quota: Quota, now: Time) -> u32 {
        let turned = now.floor(quota.window()) > self.last_at;
        if turned { 0 } else { self.used }
    }

    /// How long until a request is allowed.
    pub fn wait(&self, quota: Quota, now: Now) -> Duration {
        let allowance = interval(quota) * burst(quota).saturating_sub(1);
        let paced = self.debt(quota, now).saturating_sub(allowance);
        if self.used(quota, now.steady) < quota.limit() {
            return paced;
        }
        paced.max((now.steady.floor(quota.window()) + quota.window()).since(now.steady))
    }

    /// The same for a replica that must leave a reserve.
    pub fn wait_with(&self, priority: Priority, quota: Quota, now: Now) -> Duration {
        let (burst, interval) = (burst(quota), interval(quota));
        // One, two and four of the default twelve.
        let (reserve, unused_for) = match priority {
            Priority::Full => return self.wait(quota, now),
            Priority::Unproven => (interval * burst / 12, interval * 11 / 10),
            Priority::Untried => (interval * ((burst + 3) / 6), interval * 7 / 5),
            Priority::Failed => (interval * (burst / 3), interval * 3 / 2),
        };
        let allowance = (interval * burst.saturating_sub(1)).saturating_sub(reserve);
        let until_refilled = self.debt(quota, now).saturating_sub(allowance);
        // A turn that the others have let pass may be taken, or a spent reserve would hold a lone
        // replica back for longer than recovery may take.
        let until_unused = (self.last_at + unused_for).since(now.steady);
        self.wait(quota, now).max(until_refilled.min(until_unused))
    }

    /// Whether over half of the burst is left. Guesses may only spend that half.
    pub fn has_spare(&self, quota: Quota, now: Now) -> bool {
        self.debt(quota, now) <= interval(quota) * (burst(quota).saturating_sub(1) / 2)
    }

    /// How long until the whole burst is back. Either reckoning may be the true one, so both count.
    fn debt(&self, quota: Quota, now: Now) -> Duration {
        let steady = self.refilled_at.since(now.steady);
        let latest = self.refilled_at.shifted(self.gap_millis).since(now.latest);
        // No more can be owed, so beyond this the gap was a jump of the clock that has been undone.
        let possible = latest <= interval(quota) * burst(quota) + MINUTE;
        if possible { steady.max(latest) } else { steady }
    }

    pub fn charged(self, requests: u32, quota: Quota, now: Now) -> Self {
        Self {
            attempts: self.attempts.saturating_add(requests.into()),
            used: self.used(quota, now.steady).saturating_add(requests),
            last_at: self.last_at.max(now.steady),
            refilled_at: now.steady + self.debt(quota, now) + interval(quota) * requests,
            gap_millis: now.latest.offset_from(now.steady),
        }
    }

    /// Charges a request at the time that Clear gave it, in place of the `guess` that counted it.
    pub fn recharged(self, guess: Self, correction: Correction, quota: Quota) -> Self {
        let dated = Self { gap_millis: 0, ..self }.charged(1, quota, correction.now.into());
        // Time that the clock had missed refills nothing, since earlier requests may have followed it.
        let still_owed = guess.refilled_at.shifted(correction.by_millis);
        Self { refilled_at: dated.refilled_at.max(still_owed), ..dated }
    }

    /// Adds what was counted from zero by replicas that had lost this budget.
    pub fn plus(self, other: Self, quota: Quota) -> Self {
        let then = Now { steady: other.last_at, latest: other.last_at.shifted(other.gap_millis) };
        self.charged(other.used, quota, then)
    }

    /// Owes no more than the burst. Past that, the count for the window is what holds requests back.
    pub fn forgiven(self, quota: Quota, now: Time) -> Self {
        Self { refilled_at: self.refilled_at.min(now + interval(quota) * burst(quota)), ..self }
    }

    /// Moves its times by `millis`, but never past `now`, after the clock was corrected.
    pub fn shifted(self, millis: i64, now: Time) -> Self {
        let millis = millis.min(now.offset_from(self.last_at));
        Self {
            last_at: self.last_at.shifted(millis),
            refilled_at: self.refilled_at.shifted(millis),
            ..self
        }
    }

    /// The same budget, after a lease that sent nothing.
    pub fn uncharged(self) -> Self {
        Self { attempts: self.attempts.saturating_add(1), ..self }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::util::{property, time::DAY};

    const MIDNIGHT: Time = Time(20_000 * 86_400_000);

    /// The times at which a client that wants a token after each gap gets to ask.
    fn greedy(quota: Quota, start: Time, gaps: impl Iterator<Item = Duration>) -> Vec<Time> {
        let (mut budget, mut now) = (Budget::default(), start);
        gaps.map(|gap| {
            now = now + gap;
            now = now + budget.wait(quota, now.into());
            budget = budget.charged(1, quota, now.into());
            now
        })
        .collect()
    }

    #[test]
    fn the_default_quota_gives_twelve_at_once_then_one_in_313_seconds() {
        let times = greedy(Quota::default(), MIDNIGHT, [Duration::ZERO; 14].into_iter());
        let seconds: Vec<_> = times.iter().map(|it| it.since(MIDNIGHT).as_secs()).collect();
        assert_eq!(seconds, [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 313, 626]);
    }

    #[test]
    fn the_count_stops_a_request_that_the_pace_would_allow() {
        let quota = Quota::default();
        let noon = MIDNIGHT + DAY / 2;
        let spent = Budget { used: 288, last_at: noon, ..Budget::default() };
        assert_eq!(spent.wait(quota, noon.into()), DAY / 2);
        assert_eq!(spent.used(quota, MIDNIGHT + DAY), 0);
    }

    #[test]
    fn a_clock_that_is_put_back_keeps_the_count_and_the_pace() {
        let quota = Quota::default();
        let earlier = MIDNIGHT - DAY / 8;
        let budget = Budget::default().charged(12, quota, MIDNIGHT.into()).shifted(0, earlier);
        assert_eq!(budget.used(quota, earlier), 12);
        assert_eq!(budget.wait(quota, earlier.into()), interval(quota));
    }

    #[test]
    fn a_gap_counts_until_the_clock_shows_it_to_be_false() {
        let (quota, later) = (Quota::default(), MIDNIGHT + DAY / 3);
        let budget = Budget::default().charged(6, quota, Now { steady: MIDNIGHT, latest: later });
        assert_eq!(budget.debt(quota, later.into()), interval(quota) * 6);
        assert_eq!(budget.debt(quota, (MIDNIGHT + interval(quota) * 6).into()), Duration::ZERO);
    }

    #[test]
    fn a_lower_priority_leaves_a_reserve_and_then_goes_slower_than_the_budget_refills() {
        let quota = Quota::default();
        let cases =
            [(Priority::Full, 12, 313), (Priority::Untried, 10, 438), (Priority::Failed, 8, 469)];
        for (priority, burst, once_spent) in cases {
            let after = |requests| Budget::default().charged(requests, quota, MIDNIGHT.into());
            let wait =
                |requests| after(requests).wait_with(priority, quota, MIDNIGHT.into()).as_secs();
            assert_eq!([wait(burst - 1), wait(burst), wait(12)], [0, 313, once_spent]);
        }
    }

    proptest! {
        #![proptest_config(property::config())]

        #[test]
        fn no_stretch_of_one_window_holds_more_than_the_quota(
            limit in 1..300_u32,
            hourly: bool,
            start in 0..86_400_000_i64,
            gaps in prop::collection::vec(prop_oneof![20 => Just(0), 1 => 0..7_200_000_u64], 700),
        ) {
            let quota = if hourly { Quota::per_hour(limit) } else { Quota::per_day(limit) };
            let gaps = gaps.into_iter().map(Duration::from_millis);
            let times = greedy(quota, MIDNIGHT.shifted(start), gaps);
            for run in times.windows(limit as usize + 1) {
                prop_assert!(run[limit as usize].since(run[0]) >= quota.window());
            }
        }
    }
}
