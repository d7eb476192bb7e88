use super::{Counted::*, Verdict::*, *};
use crate::util::time::{HOUR, SECOND, Time};

const GUESS: Verdict = Replace(ForRouteAndFleet);

/// Builds evidence from words. A number is a count, or a time in seconds.
fn evidence(words: &str) -> Evidence {
    let mut it = Evidence::default();
    for word in words.split_whitespace() {
        let (name, number) = word.split_once('=').unwrap_or((word, "0"));
        let number: u32 = number.parse().unwrap();
        match name {
            "age" => it.token_age = SECOND * number,
            "lost_reply" => it.token_may_be_revoked = true,
            "established_here" => it.established = Established::ThisReplica,
            "established_elsewhere" => it.established = Established::AnotherReplica,
            "fleet" => it.fleet_guesses = number,
            "route" => it.route_guesses = number,
            "guessed_lately" => it.route_guessed_lately = true,
            "suspect" => it.route_is_suspect = true,
            "new_tokens_refused" => it.new_tokens_refused = number as usize,
            "misled" => it.last_resort_misled = true,
            "worked" => it.route_success = LastSuccess::BeforeRefusal,
            "worked_since" => it.route_success = LastSuccess::SinceRefusal,
            "streak" => it.route_streak = SECOND * number,
            "held" => it.held_for = SECOND * number,
            "others_succeed" => it.other_route_succeeded = true,
            _ => panic!("unknown word {word}"),
        }
    }
    it
}

#[test]
fn each_case_gets_its_verdict() {
    let cases = [
        ("worked_since lost_reply", Keep),
        // Step 1.
        ("established_elsewhere suspect route=3", GUESS),
        ("established_elsewhere suspect fleet=6 lost_reply", Replace(Nowhere)),
        ("established_elsewhere suspect fleet=4 age=7199", Keep),
        ("established_elsewhere suspect fleet=4 age=7200", GUESS),
        ("suspect fleet=4 age=479", Keep),
        ("suspect fleet=4 age=480", Replace(ForRoute)),
        // Step 2.
        ("suspect fleet=2 worked streak=2", Keep),
        ("suspect fleet=2 worked streak=3", GUESS),
        ("suspect fleet=2 worked streak=479 new_tokens_refused=1", Keep),
        ("suspect fleet=3 worked streak=29", Keep),
        ("suspect fleet=3 worked streak=30", GUESS),
        ("suspect fleet=4 worked streak=479", Keep),
        ("suspect fleet=6 worked streak=480", Replace(AsLastResort)),
        ("suspect fleet=6 worked streak=480 misled", Keep),
        ("suspect fleet=6 worked streak=480 new_tokens_refused=1", GUESS),
        ("suspect fleet=1 worked streak=480 new_tokens_refused=2", Keep),
        // Step 3.
        ("established_elsewhere fleet=2", GUESS),
        ("established_elsewhere fleet=3 held=9", Keep),
        ("established_elsewhere fleet=1 guessed_lately held=9", Keep),
        ("established_elsewhere fleet=1 route=1 worked held=9", Keep),
        ("established_elsewhere fleet=4 guessed_lately worked", GUESS),
        ("established_elsewhere fleet=5 worked held=9", Keep),
        ("established_here fleet=3", GUESS),
        ("established_here fleet=4 held=9", Keep),
        ("established_here fleet=1 guessed_lately held=9", Keep),
        // Step 4.
        ("fleet=4", GUESS),
        ("established_here worked fleet=4", GUESS),
        ("established_here worked fleet=5 held=1", Hold(SECOND * 2)),
        ("established_here worked fleet=5 route=2 others_succeed held=3", GUESS),
        ("established_here worked fleet=1 route=1", Hold(SECOND * 3)),
        ("established_here worked fleet=6 held=3", GUESS),
        ("established_here worked fleet=6 others_succeed held=3", Keep),
        ("established_here worked fleet=6 route=1 held=3", Keep),
        ("established_here worked fleet=6 route=1 others_succeed streak=1", Hold(SECOND * 2)),
        ("established_here worked fleet=6 route=1 others_succeed streak=1 held=2", GUESS),
        ("established_here worked fleet=3 route=3 streak=29", Keep),
        ("established_here worked fleet=6 route=3 streak=30 others_succeed", GUESS),
        ("fleet=1 route=1 held=3", GUESS),
        ("fleet=1 route=1 held=3 others_succeed", Keep),
        ("fleet=3 route=3 held=99", Keep),
    ];
    for (words, expected) in cases {
        assert_eq!(judge(&evidence(words)), expected, "{words}");
    }
}

const START: Time = Time(1 << 40);

fn route(id: u64) -> RouteKey {
    RouteKey { id: RouteId(id), has_worked: false }
}

fn guessed(times: u32, counted: Counted) -> Guesses {
    let mut guesses = Guesses::default();
    (0..times).for_each(|_| guesses.add(Guess { route: route(7), counted }, START));
    guesses
}

fn counts(guesses: &Guesses, now: Time) -> [u32; 2] {
    [guesses.of_fleet(now), guesses.of_route(route(7), now)]
}

#[test]
fn counts_rise_to_their_limits_and_fall_with_time() {
    assert_eq!(counts(&guessed(2, Nowhere), START), [0, 0]);
    assert_eq!(counts(&guessed(2, ForRoute), START), [0, 2]);
    let guesses = guessed(9, ForRouteAndFleet);
    let after = |minutes| counts(&guesses, START + MINUTE * minutes);
    assert_eq!(
        [0, 44, 45, 60, 135, 360].map(after),
        [[6, 3], [6, 3], [6, 2], [5, 2], [4, 0], [0, 0]]
    );
    assert_eq!(guesses.of_route(route(8), START), 0);
    assert_eq!(guesses.of_route(RouteKey { has_worked: true, ..route(7) }, START), 0);
}

#[test]
fn taking_a_guess_back_undoes_only_what_it_counted() {
    for (counted, expected) in [(Nowhere, [2, 2]), (ForRoute, [2, 1]), (ForRouteAndFleet, [1, 1])] {
        let mut guesses = guessed(2, ForRouteAndFleet);
        guesses.take_back(Guess { route: route(7), counted }, START);
        assert_eq!(counts(&guesses, START), expected, "{counted:?}");
    }
}

#[test]
fn a_guess_is_remembered_for_two_hours_after_its_count_unless_it_is_taken_back() {
    for (times, remembered_until) in [(1, 165), (3, 255)] {
        let mut guesses = guessed(times, ForRoute);
        guesses.suspect(route(8), START + MINUTE * (remembered_until - 1));
        let lately = |minutes| guesses.has_guessed_lately(route(7), START + MINUTE * minutes);
        assert_eq!([0, remembered_until - 1, remembered_until].map(lately), [true, true, false]);
    }
    let mut guesses = guessed(1, ForRoute);
    guesses.take_back(Guess { route: route(7), counted: ForRoute }, START);
    assert!(!guesses.has_guessed_lately(route(7), START));
}

#[test]
fn resetting_a_route_leaves_the_fleets_count_and_the_suspicion() {
    let mut guesses = guessed(2, ForRouteAndFleet);
    guesses.suspect(route(7), START);
    assert_eq!(counts(&guesses, START), [2, 2]);
    guesses.reset_route(route(7));
    assert_eq!((counts(&guesses, START), guesses.is_suspect(route(7), START)), ([2, 0], true));
}

#[test]
fn a_route_is_suspect_for_three_hours_and_that_is_renewed_once_an_hour() {
    for (caught_again, suspect_until) in [(59, 180), (60, 240)] {
        let mut guesses = Guesses::default();
        guesses.suspect(route(7), START);
        guesses.suspect(route(7), START + MINUTE * caught_again);
        let is_suspect = |minutes| guesses.is_suspect(route(7), START + MINUTE * minutes);
        assert_eq!([suspect_until - 1, suspect_until].map(is_suspect), [true, false]);
    }
}

#[test]
fn counts_from_a_clock_that_was_put_back_are_capped_or_ignored() {
    let guesses = guessed(9, ForRouteAndFleet);
    assert_eq!(counts(&guesses, START - HOUR), [6, 3]);
    assert_eq!(counts(&guesses, START - HOUR - SECOND), [0, 0]);
}

#[test]
fn the_record_keeps_the_latest_64_routes_and_drops_those_that_have_lapsed() {
    let mut guesses = Guesses::default();
    (0..100).for_each(|id| guesses.suspect(route(id), START));
    assert_eq!([35, 36, 99].map(|id| guesses.is_suspect(route(id), START)), [false, true, true]);
    guesses.suspect(route(0), START + HOUR * 3);
    assert_eq!(guesses.routes.len(), 1);
}
