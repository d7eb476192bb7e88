use super::{Ground::*, Verdict::*, *};

fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

/// Builds evidence from words. A number is a time in seconds, or a count.
fn evidence(words: &str) -> Evidence {
    let mut it = Evidence::default();
    it.fleet.token_age = seconds(9999);
    for word in words.split_whitespace() {
        let (name, number) = word.split_once('=').unwrap_or((word, "0"));
        let number: u32 = number.parse().unwrap();
        let length = Some(seconds(number.into()));
        match name {
            "wary" => it.fleet.is_wary = true,
            "low" => it.fleet.is_low_on_budget = true,
            "age" => it.fleet.token_age = seconds(number.into()),
            "lost_reply" => it.fleet.token_may_be_revoked = true,
            "elsewhere" => it.fleet.works_only_elsewhere = true,
            "worked" => it.token_has_worked = true,
            "bad_route" => it.has_bad_route = true,
            "all" => it.everything.length = length,
            "all_alarms" => it.everything.false_alarms = number,
            "route" => it.route.get_or_insert_default().length = length,
            "route_alarms" => it.route.get_or_insert_default().false_alarms = number,
            "new_tokens" => it.new_tokens_refused = number,
            _ => panic!("unknown word {word}"),
        }
    }
    it
}

#[test]
fn each_case_gets_its_verdict() {
    let cases = [
        // A first refusal.
        ("", Replace(Believed)),
        ("worked bad_route", Replace(Believed)),
        ("age=59", Replace(Believed)),
        ("worked bad_route age=59", Keep),
        ("worked bad_route age=60", Replace(Believed)),
        ("low worked", Keep),
        ("low all=0", Watch(seconds(3))),
        ("low all=3", Replace(NothingSucceeds)),
        // A route that has never worked.
        ("wary worked", Keep),
        ("wary worked all=1", Watch(seconds(2))),
        ("wary worked all=3", Replace(NothingSucceeds)),
        ("wary bad_route all=3", Keep),
        ("wary bad_route all=30", Replace(NothingSucceeds)),
        ("wary worked all_alarms=2 all=58", Watch(seconds(2))),
        ("wary worked all_alarms=99 all=400", Keep),
        ("wary worked all_alarms=99 all=480", Replace(NothingSucceeds)),
        ("wary low age=400 all=400", Keep),
        ("wary low age=480 all=1", Watch(seconds(2))),
        ("wary low age=480 all=3", Replace(NothingSucceeds)),
        // A route that has worked, while other requests go on succeeding.
        ("wary worked bad_route route=0", Watch(seconds(3))),
        ("wary worked bad_route route=3", Replace(RouteStopped)),
        ("wary worked low route=3", Replace(RouteStopped)),
        ("wary worked route_alarms=0", Keep),
        ("wary worked route_alarms=1 route=3", Replace(RouteStopped)),
        ("wary worked route_alarms=2 route=3", Keep),
        ("wary worked route_alarms=2 route=30", Replace(RouteStopped)),
        ("wary worked route_alarms=99 route=3000", Keep),
        ("wary worked new_tokens=1 route=400", Keep),
        ("wary worked new_tokens=1 route=480", Replace(RouteStopped)),
        ("wary worked new_tokens=2 route=9999", Keep),
        // Each ground stands without the other.
        ("wary worked all_alarms=9 all=3 route=3", Replace(RouteStopped)),
        ("wary worked route_alarms=9 all=3 route=3", Replace(NothingSucceeds)),
        // Another replica has healthy traffic.
        ("wary elsewhere all=1", Watch(seconds(2))),
        ("wary elsewhere all=3", Keep),
        ("wary elsewhere worked all=3 route=3", Replace(RouteStopped)),
        // A token request was lost.
        ("wary low lost_reply elsewhere all=0", Replace(NothingSucceeds)),
        ("wary worked lost_reply route=0", Replace(RouteStopped)),
        ("wary worked lost_reply", Keep),
    ];
    for (words, expected) in cases {
        assert_eq!(judge(&evidence(words)), expected, "{words}");
    }
}
