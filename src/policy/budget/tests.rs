use proptest::prelude::*;

use super::*;
use crate::util::{property, time::DAY};

const MIDNIGHT: Time = Time(20_000 * 86_400_000);
const QUOTA: Quota = Quota::per_day(288);

fn spent(requests: u32, at: Time) -> Budget {
    Budget::default().charged(requests, QUOTA, at.into())
}

/// The times at which a client that wants a token after each gap gets to ask.
fn greedy(quota: Quota, start: Time, gaps: impl Iterator<Item = Duration>) -> Vec<Time> {
    let (mut budget, mut now) = (Budget::default(), start);
    gaps.map(|gap| {
        now = now + gap;
        now = now + budget.wait(Priority::Proven, quota, now.into());
        budget = budget.charged(1, quota, now.into());
        now
    })
    .collect()
}

#[test]
fn the_default_quota_gives_twelve_at_once_then_one_in_313_seconds() {
    let times = greedy(Quota::default(), MIDNIGHT, [Duration::ZERO; 14].into_iter());
    let seconds: Vec<_> = times.iter().map(|time| time.since(MIDNIGHT).as_secs()).collect();
    assert_eq!(seconds, [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 313, 626]);
}

#[test]
fn the_count_stops_a_request_that_the_rate_limit_would_allow() {
    let quota = Quota::default();
    let noon = MIDNIGHT + DAY / 2;
    let spent = Budget { used: 288, last_at: noon, ..Budget::default() };
    assert_eq!(spent.wait(Priority::Proven, quota, noon.into()), DAY / 2);
    assert_eq!(spent.used(quota, MIDNIGHT + DAY), 0);
}

#[test]
fn a_clock_that_is_put_back_keeps_the_count_and_the_debt() {
    let quota = Quota::default();
    let earlier = MIDNIGHT - DAY / 8;
    let budget = Budget::default().charged(12, quota, MIDNIGHT.into()).shifted(0, earlier);
    assert_eq!(budget.used(quota, earlier), 12);
    assert_eq!(budget.wait(Priority::Proven, quota, earlier.into()), interval(quota));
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
        [(Priority::Proven, 12, 313), (Priority::Unproven, 9, 438), (Priority::Failed, 7, 469)];
    for (priority, burst, once_spent) in cases {
        let after = |requests| Budget::default().charged(requests, quota, MIDNIGHT.into());
        let wait = |requests| after(requests).wait(priority, quota, MIDNIGHT.into()).as_secs();
        assert_eq!([wait(burst - 1), wait(burst), wait(12)], [0, 313, once_spent]);
    }
}

#[test]
fn a_request_at_midnight_counts_for_the_new_day() {
    assert_eq!(spent(2, MIDNIGHT).used(QUOTA, MIDNIGHT), 2);
}

#[test]
fn a_gap_counts_even_if_another_replicas_clock_is_a_little_behind() {
    let (later, full) = (MIDNIGHT + DAY / 3, interval(QUOTA) * 12);
    let budget = Budget::default().charged(12, QUOTA, Now { steady: MIDNIGHT, latest: later });
    let debt = |behind| budget.debt(QUOTA, (later - behind).into());
    assert_eq!([debt(MINUTE), debt(MINUTE * 2)], [full + MINUTE, Duration::ZERO]);
}

#[test]
fn a_reply_that_moves_the_clock_forward_does_not_reduce_the_debt() {
    let later = MIDNIGHT + DAY / 3;
    let before = spent(5, MIDNIGHT);
    let provisional = before.charged(1, QUOTA, MIDNIGHT.into());
    let correction = Correction { now: later, by_millis: later.offset_from(MIDNIGHT) };
    let budget = before.charged_at_reply(provisional, correction, QUOTA);
    assert_eq!((budget.used, budget.debt(QUOTA, later.into())), (6, interval(QUOTA) * 6));
}

#[test]
fn a_reply_that_shows_a_gap_to_be_false_removes_it() {
    let gapped = Now { steady: MIDNIGHT, latest: MIDNIGHT + MINUTE * 20 };
    let before = Budget::default().charged(1, QUOTA, gapped);
    let correction = Correction { now: MIDNIGHT, by_millis: 0 };
    let budget = before.charged_at_reply(before.charged(1, QUOTA, gapped), correction, QUOTA);
    assert_eq!(budget, spent(2, MIDNIGHT));
}

#[test]
fn an_unsent_request_only_makes_the_copy_newer() {
    let budget = spent(2, MIDNIGHT);
    assert_eq!(budget.after_unsent_request(), Budget { attempts: 3, ..budget });
}

#[test]
fn budgets_add_up_and_their_debt_can_be_capped_at_the_burst() {
    let sum = spent(9, MIDNIGHT).plus(spent(8, MIDNIGHT), QUOTA);
    assert_eq!(sum, spent(17, MIDNIGHT));
    let capped = sum.with_debt_capped(QUOTA, MIDNIGHT);
    assert_eq!((capped.used, capped.debt(QUOTA, MIDNIGHT.into())), (17, interval(QUOTA) * 12));
}

#[test]
fn shifting_moves_both_times_but_not_past_now() {
    let shifted = |millis| spent(2, MIDNIGHT).shifted(millis, MIDNIGHT + MINUTE);
    assert_eq!(shifted(-5000), spent(2, MIDNIGHT.shifted(-5000)));
    assert_eq!(shifted(3_600_000), spent(2, MIDNIGHT + MINUTE));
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
