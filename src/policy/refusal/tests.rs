use super::{GuessKind::*, *};
use crate::util::time::{HOUR, SECOND};

const START: Time = Time(1 << 40);

/// The verdict on a situation in words, itself in words. A number is a count, or a time in seconds.
fn verdict(words: &str) -> String {
    let (mut evidence, mut guesses) = (Evidence::default(), Guesses::default());
    let mut incident = Incident::default();
    for word in words.split_whitespace() {
        let (name, number) = word.split_once('=').unwrap_or((word, "0"));
        let number: u32 = number.parse().unwrap();
        let key = RouteKey::new(RouteId(7), evidence.route_has_worked, evidence.established);
        match name {
            "here" => evidence.established = Established::ThisReplica,
            "elsewhere" => evidence.established = Established::AnotherReplica,
            "worked" => evidence.route_has_worked = true,
            "age" => evidence.token_age = SECOND * number,
            "lost_reply" => evidence.token_may_be_revoked = true,
            "tokens_refused" => evidence.tokens_refused = number,
            "streak" => evidence.streak = SECOND * number,
            "held" => evidence.held_for = SECOND * number,
            "guessed" => evidence.has_guessed = true,
            "others_succeed" => evidence.other_route_succeeded = true,
            "route" => {
                let guess = Guess { route: key, kind: Trusted };
                (0..number).for_each(|_| guesses.add(guess, None, START));
                guesses.incident = None;
            }
            "fleet" => guesses.zero_at = START + HOUR * number,
            "suspect" => guesses.suspect(key, START),
            "incident" => {
                incident.guesses = number;
                incident.last_guess_at = START;
            }
            "ago" => incident.last_guess_at = START - SECOND * number,
            "witness" => incident.witness = Some(route(8)),
            _ => panic!("unknown word {word}"),
        }
    }
    guesses.incident = Some(incident);
    match judge(RouteId(7), evidence, &guesses, START) {
        Verdict::Replace(guess) => format!("{:?}", guess.kind),
        other => format!("{other:?}"),
    }
}

#[test]
fn each_case_gets_its_verdict() {
    let cases = [
        // Step 1.
        ("elsewhere suspect fleet=9 lost_reply", "Free"),
        ("suspect fleet=4 age=479", "Keep"),
        ("suspect fleet=4 age=480", "Free"),
        ("fleet=3 age=480", "Trusted"),
        // Step 1, in an incident.
        ("here worked incident=1 witness ago=9", "Keep"),
        ("here worked incident=1 witness ago=10", "Repeated"),
        ("elsewhere suspect fleet=9 incident=5 witness ago=159", "Keep"),
        ("elsewhere suspect fleet=9 incident=5 witness ago=160", "Repeated"),
        ("worked incident=99 witness ago=479", "Keep"),
        ("worked incident=99 witness ago=480", "Repeated"),
        ("worked incident=99 witness ago=960", "Trusted"),
        ("incident=6 witness", "Keep"),
        ("incident=7 witness", "Trusted"),
        // The same, where the refusals may all be of routes that never work.
        ("here worked incident=3", "Trusted"),
        ("here incident=1 ago=9", "Keep"),
        ("here incident=1 ago=10", "Repeated"),
        ("elsewhere incident=1 ago=10", "Untrusted"),
        ("elsewhere route=3 fleet=1 incident=1 ago=10", "Keep"),
        ("route=3 fleet=1 incident=1 ago=10", "Repeated"),
        ("fleet=3 incident=3", "Trusted"),
        ("fleet=3 incident=3 guessed", "Keep"),
        ("fleet=4 incident=4 held=3", "Keep"),
        // Step 2.
        ("elsewhere suspect route=3 fleet=0", "Untrusted"),
        ("elsewhere suspect fleet=4 age=7199", "Keep"),
        ("elsewhere suspect fleet=4 age=7200", "Untrusted"),
        ("elsewhere fleet=2", "Untrusted"),
        ("elsewhere fleet=3 held=9", "Keep"),
        ("elsewhere route=1 fleet=1 held=9", "Keep"),
        ("elsewhere worked fleet=3", "Untrusted"),
        ("elsewhere worked fleet=4 held=9", "Keep"),
        ("here fleet=3", "Untrusted"),
        ("here fleet=4 held=9", "Keep"),
        ("here worked fleet=4", "Trusted"),
        ("fleet=3", "Trusted"),
        // Step 3, for a trusted route.
        ("fleet=4", "Hold(3s)"),
        ("here worked fleet=5 held=1", "Hold(2s)"),
        ("here worked route=1 fleet=1", "Hold(3s)"),
        ("here worked route=2 fleet=5 others_succeed held=3", "Trusted"),
        ("here worked fleet=9 held=3", "Trusted"),
        ("here worked fleet=6 others_succeed held=3", "Keep"),
        ("here worked route=1 fleet=6 held=3", "Keep"),
        ("here worked fleet=6 others_succeed streak=1", "Hold(2s)"),
        ("here worked fleet=6 others_succeed streak=1 held=2", "Trusted"),
        ("here worked route=3 fleet=1 streak=9", "Keep"),
        ("here worked route=3 fleet=9 streak=10 tokens_refused=2", "Trusted"),
        ("here worked route=3 fleet=1 streak=480 tokens_refused=3", "Keep"),
        ("here worked fleet=1 tokens_refused=3", "Keep"),
        ("route=1 held=3", "Trusted"),
        ("route=1 held=3 others_succeed", "Keep"),
        ("route=3 held=99", "Keep"),
        // Step 3, for any other.
        ("here worked suspect fleet=3 streak=9 held=99", "Keep"),
        ("here worked suspect fleet=3 streak=10", "Untrusted"),
        ("here worked suspect fleet=4 streak=480", "Keep"),
        ("elsewhere worked route=3 fleet=2 streak=10", "Untrusted"),
    ];
    for (words, expected) in cases {
        assert_eq!(verdict(words), expected, "{words}");
    }
}

fn route(id: u64) -> RouteKey {
    RouteKey { id: RouteId(id), has_worked: false }
}

fn guess(kind: GuessKind) -> Guess {
    Guess { route: route(7), kind }
}

fn guessed(times: u32, kind: GuessKind) -> Guesses {
    let mut guesses = Guesses::default();
    (0..times).for_each(|_| guesses.add(guess(kind), None, START));
    guesses
}

fn counts(guesses: &Guesses, now: Time) -> [u32; 2] {
    [guesses.of_fleet(now), guesses.of_route(route(7), now)]
}

#[test]
fn counts_rise_to_their_limits_and_fall_with_time() {
    let guesses = guessed(12, Trusted);
    let after = |minutes| counts(&guesses, START + MINUTE * minutes);
    assert_eq!(
        [0, 44, 45, 60, 135, 540].map(after),
        [[9, 3], [9, 3], [9, 2], [8, 2], [7, 0], [0, 0]]
    );
    assert_eq!(guesses.of_route(route(8), START), 0);
    assert_eq!(guesses.of_route(RouteKey { has_worked: true, ..route(7) }, START), 0);
}

#[test]
fn each_kind_of_guess_has_its_cost() {
    let costs = [(Free, [0, 0]), (Trusted, [1, 1]), (Untrusted, [1, 3]), (Repeated, [0, 0])];
    for (kind, cost) in costs {
        assert_eq!(counts(&guessed(1, kind), START), cost, "{kind:?}");
    }
}

#[test]
fn a_retry_sets_the_routes_count_and_leaves_the_fleets() {
    let mut guesses = guessed(2, Trusted);
    guesses.proved_wrong(guess(Trusted), START);
    assert_eq!(counts(&guesses, START), [2, 3]);

    guesses.suspect(route(7), START);
    guesses.looked_right(guess(Trusted), START);
    assert_eq!((counts(&guesses, START), guesses.is_suspect(route(7), START)), ([2, 0], true));
}

#[test]
fn the_end_of_an_incident_clears_the_routes_that_work() {
    let witness = RouteKey { id: RouteId(9), has_worked: true };
    let mut guesses = Guesses::default();
    for (route, kind) in [(route(7), Untrusted), (route(8), Untrusted), (witness, Trusted)] {
        guesses.add(Guess { route, kind }, Some(1), START);
    }
    let counts = |guesses: &Guesses| {
        [route(7), route(8), witness].map(|route| guesses.of_route(route, START))
    };
    guesses.token_accepted(Some(1), |_| true);
    assert_eq!((counts(&guesses), guesses.incident.is_some()), ([3, 3, 1], true));
    guesses.token_accepted(Some(2), |route| route == RouteId(7));
    assert_eq!((counts(&guesses), guesses.incident), ([0, 3, 0], None));
}

#[test]
fn a_young_process_cannot_discredit_the_route_of_an_established_one() {
    let key = |established| RouteKey::new(RouteId(7), true, established);
    assert_ne!(key(Established::AnotherReplica), key(Established::ThisReplica));
    assert_eq!(key(Established::Nobody), key(Established::ThisReplica));
}

#[test]
fn a_route_is_suspect_for_135_minutes_and_that_is_renewed_every_45() {
    for (caught_again, suspect_until) in [(44, 135), (45, 180)] {
        let mut guesses = Guesses::default();
        guesses.suspect(route(7), START);
        guesses.suspect(route(7), START + MINUTE * caught_again);
        let is_suspect = |minutes| guesses.is_suspect(route(7), START + MINUTE * minutes);
        assert_eq!([suspect_until - 1, suspect_until].map(is_suspect), [true, false]);
    }
}

#[test]
fn counts_from_a_clock_that_was_put_back_are_capped_or_ignored() {
    let guesses = guessed(12, Trusted);
    assert_eq!(counts(&guesses, START - HOUR), [9, 3]);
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
