use super::{
    quota::Quota,
    refusal::{RouteId, RouteKey},
    *,
};
use crate::{error::Failure, util::time::SECOND};

const NOW: Time = Time(1 << 40);
const GOOD: Option<Schedule> = Some(Schedule { expires_at: None, refresh_at: None });
const DUE: Option<Schedule> = Some(Schedule { expires_at: None, refresh_at: Some(NOW) });
const EXPIRED: Option<Schedule> = Some(Schedule { expires_at: Some(NOW), refresh_at: None });

/// The reason for which a token is requested when only the reserve is left, if one is.
fn from_the_reserve(
    priority: Priority,
    token: Option<Schedule>,
    demand: Demand,
) -> Option<&'static str> {
    let quota = Quota::default();
    let budget = Budget::default().charged(9, quota, NOW.into());
    let limits = Limits { quota, budget, priority, backoff: None, delay: Duration::ZERO };
    match decide(token, demand, limits, NOW.into()) {
        Decision::Ask(reason) => Some(reason.as_str()),
        _ => None,
    }
}

#[test]
fn the_reserve_is_for_a_proven_replicas_failing_calls() {
    let waiting =
        Demand { token: true, established: Established::ThisReplica, ..Demand::default() };
    let guess = |has_worked, kind| Demand {
        guess: Some(Guess { route: RouteKey { id: RouteId(7), has_worked }, kind }),
        ..waiting
    };
    let rotation = Demand { rotation: true, ..waiting };
    let cases = [
        (GOOD, waiting, None),
        (EXPIRED, waiting, Some("expired")),
        (EXPIRED, Demand::default(), None),
        (GOOD, Demand { certainty: true, ..waiting }, Some("maybe_revoked")),
        (DUE, waiting, None),
        (DUE, Demand { hold: Some(refusal::HOLD), ..waiting }, Some("scheduled")),
        (GOOD, rotation, None),
        (GOOD, Demand { established: Established::Nobody, ..rotation }, Some("rotation")),
        (GOOD, guess(true, GuessKind::Trusted), Some("refused")),
        (GOOD, Demand { rotation: true, ..guess(true, GuessKind::Trusted) }, Some("refused")),
        (GOOD, guess(false, GuessKind::Trusted), None),
        (GOOD, guess(true, GuessKind::Untrusted), None),
        (GOOD, guess(false, GuessKind::Free), Some("refused")),
    ];
    for (token, demand, expected) in cases {
        assert_eq!(from_the_reserve(Priority::Proven, token, demand), expected, "{demand:?}");
        assert_eq!(from_the_reserve(Priority::Unproven, token, demand), None, "{demand:?}");
    }
}

#[test]
fn only_a_refusal_counts_as_a_guess() {
    let guess =
        Guess { route: RouteKey { id: RouteId(7), has_worked: true }, kind: GuessKind::Trusted };
    assert_eq!([Reason::Refused(guess), Reason::Rotation].map(Reason::guess), [Some(guess), None]);
}

#[test]
fn the_first_token_may_come_from_the_reserve_unless_the_replica_has_failed() {
    let ask = |priority| from_the_reserve(priority, None, Demand::default());
    assert_eq!([Priority::Unproven, Priority::Failed].map(ask), [Some("no_token"), None]);
}

#[test]
fn replicas_wait_by_their_priority_and_by_how_many_have_failed() {
    let priorities = [Priority::Proven, Priority::Unproven, Priority::Failed];
    let waits =
        |has_got_token| priorities.map(|priority| head_start(priority, has_got_token).as_millis());
    assert_eq!([waits(true), waits(false)], [[0, 500, 1000], [250, 500, 1000]]);
    let gaps = [0, 1, 5, 6, 7, 99].map(|failed| spacing(failed).as_millis());
    assert_eq!(gaps, [0, 500, 500, 2000, 4000, 60_000]);
}

#[test]
fn a_brief_wait_delays_the_callers_and_any_other_denies_them() {
    let quota = Quota::default();
    let after_failures = |count| {
        let lost_reply = Failure::unanswered(String::new(), true);
        let next = |last: Option<Backoff>, _| {
            Some(Backoff::after(last.as_ref(), &lost_reply, quota, NOW, 0.0))
        };
        (0..count).fold(None, next)
    };
    let (refused, waiting) = (Demand { refused: true, ..Demand::default() }, Demand::default());
    let later = Some(Schedule { expires_at: None, refresh_at: Some(NOW + SECOND) });
    let cases = [
        (GOOD, refused, 1, Duration::ZERO, "Delay(1s)"),
        (GOOD, refused, 2, Duration::ZERO, "Deny(2s"),
        (DUE, waiting, 1, Duration::ZERO, "Deny(1s"),
        (DUE, waiting, 0, SECOND / 2, "Delay(500ms)"),
        (DUE, waiting, 0, Duration::ZERO, "Ask(Scheduled)"),
        (later, waiting, 0, Duration::ZERO, "Rest(Some("),
        // Nobody wants the expired token replaced, so there is nothing to wake for.
        (EXPIRED, waiting, 0, Duration::ZERO, "Rest(None)"),
    ];
    for (token, demand, failures, delay, expected) in cases {
        let (budget, backoff) = (Budget::default(), after_failures(failures));
        let limits = Limits { quota, budget, priority: Priority::Proven, backoff, delay };
        let decision = format!("{:?}", decide(token, demand, limits, NOW.into()));
        assert!(decision.starts_with(expected), "{decision} instead of {expected}");
    }
}
