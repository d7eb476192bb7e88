use std::time::Duration;

use proptest::prelude::*;
use serde_json::{Value, json};

use super::{
    record::Outcome,
    seal::{Seal, Unopened},
    stored::{close, open},
    *,
};
use crate::{
    error::{Error, ErrorKind, Failure, RetryAfter},
    policy::{
        Backoff, Fault, Reason, Schedule,
        quota::Quota,
        refusal::{Guess, GuessKind, RouteId, RouteKey},
    },
    util::{credential::Credential, property, time::Time},
};

const FIXTURE: &[u8] =
    include_bytes!("../../tests/fixtures/v1/914e5e13c0423cf2cfa335cb341b22c0.record");
const FIXTURE_JSON: &str = include_str!("../../tests/fixtures/v1/record.json");
const URL: &str = "https://api-sandbox.clear.in/integration/v1/authz/token";

fn seal(secret: &str, url: &str) -> Seal {
    Seal::new(&Credential::parse(secret).unwrap(), url).unwrap()
}

fn stored_json(record: &Record) -> Value {
    serde_json::from_slice(&format::encode(record).unwrap()).unwrap()
}

#[test]
fn a_record_of_version_1_opens_whole() {
    let seal = seal("fixture-secret", URL);
    assert_eq!(seal.name(), "914e5e13c0423cf2cfa335cb341b22c0");
    let expected: Value = serde_json::from_str(FIXTURE_JSON).unwrap();
    assert_eq!(stored_json(&open(&seal, FIXTURE).unwrap()), expected);
}

#[test]
fn a_kind_that_the_first_release_cannot_read_is_never_stored() {
    let mut record = open(&seal("fixture-secret", URL), FIXTURE).unwrap();
    record.backoff.as_mut().unwrap().0.error.kind = ErrorKind::Shutdown;
    assert_eq!(stored_json(&record)["hold"]["error"]["kind"], "bad_reply");
}

#[test]
fn what_a_later_release_adds_is_not_taken_for_damage() {
    let mut later: Value = serde_json::from_str(FIXTURE_JSON).unwrap();
    later["hold"]["error"]["kind"] = json!("new");
    later["hold"]["fault"] = json!("new");
    later["new"] = json!({});
    assert_eq!(format::decode(later.to_string().as_bytes()).unwrap().budget.used, 13);
}

#[test]
fn each_secret_and_url_has_its_own_name_and_key() {
    for other in [seal("another-secret", URL), seal("fixture-secret", "https://api.clear.in/t")] {
        assert_ne!(other.name(), seal("fixture-secret", URL).name());
        assert_eq!(open(&other, FIXTURE), Err(Unopened::Damaged));
    }
}

#[test]
fn a_guess_stays_counted_only_if_its_request_may_have_replaced_the_token() {
    let (quota, now) = (Quota::default(), Time(1 << 40));
    let route = RouteKey { id: RouteId(7), has_worked: true };
    let reason = Reason::Refused(Guess { route, kind: GuessKind::Trusted });
    let failed = |fault| Outcome::ReplicaFailed(Record::default().next_failure(now), fault);
    let cases = [
        (Outcome::Unsent, 1),
        (failed(Fault::Unreachable), 1),
        (failed(Fault::Denied), 1),
        (failed(Fault::Transient), 2),
    ];
    for (outcome, count) in cases {
        let mut record = Record::default();
        // An earlier guess, whose replica died.
        record.begin(reason, quota, now.into(), now);
        let lease = record.begin(reason, quota, now.into(), now);
        record.settle(&lease, &outcome, None, quota);
        let counts = [record.guesses.of_fleet(now), record.guesses.of_route(route, now)];
        assert_eq!(counts, [count; 2], "{outcome:?}");
    }
}

/// A record that has been through grants and failures, at any times at all.
fn records() -> impl Strategy<Value = Record> {
    let time = prop_oneof![0..1_i64 << 41, any::<i64>()].prop_map(Time);
    let attempt = (time.clone(), time, "[!#-&(-~]{1,256}", "\\PC{0,40}", 0..5);
    prop::collection::vec(attempt, 0..6).prop_map(|attempts| {
        let (mut record, quota) = (Record::default(), Quota::default());
        for (now, expires_at, token, message, ending) in attempts {
            let route = RouteKey { id: RouteId(now.0 as u64), has_worked: ending % 2 == 0 };
            let guess = Guess { route, kind: GuessKind::Trusted };
            let lease = record.begin(Reason::Refused(guess), quota, now.into(), now);
            let failure = Failure {
                error: Error::new(ErrorKind::Quota, message),
                retry_after: Some(RetryAfter::Delay(Duration::from_secs(expires_at.0 as u64))),
                ..Failure::unanswered(String::new(), true)
            };
            let backoff = Backoff::after(None, &failure, quota, now, 0.5);
            let outcome = match ending {
                0 => continue,
                1 => Outcome::FleetFailed(backoff),
                2 => {
                    record.merge(now.0 as u64, &[now.into()], quota, now);
                    let mut failure = record.next_failure(now);
                    failure.error = Some(backoff.error);
                    Outcome::ReplicaFailed(failure, Fault::Denied)
                }
                _ => Outcome::Granted(Issued {
                    value: Credential::parse(&token).unwrap(),
                    serial: lease.serial,
                    issued_at: now,
                    schedule: Schedule::new(expires_at, None, quota, now).0,
                }),
            };
            record.settle(&lease, &outcome, None, quota);
        }
        record
    })
}

proptest! {
    #![proptest_config(property::config())]

    #[test]
    fn a_record_is_read_back_and_never_sealed_alike(record in records()) {
        let seal = seal("secret", URL);
        let sealed = close(&seal, &record).unwrap();
        prop_assert_ne!(&close(&seal, &record).unwrap(), &sealed);
        prop_assert_eq!(open(&seal, &sealed), Ok(record));
    }

    #[test]
    fn any_damage_is_noticed(record in records(), at: prop::sample::Index, flip in 1..=u8::MAX) {
        let seal = seal("secret", URL);
        let mut sealed = close(&seal, &record).unwrap();
        let at = at.index(sealed.len());
        prop_assert_eq!(open(&seal, &sealed[..at]), Err(Unopened::Damaged));
        sealed[at] ^= flip;
        prop_assert!(open(&seal, &sealed).is_err());
    }

    #[test]
    fn restoring_keeps_the_newest_token_and_is_final(mut stored in records(), known in records()) {
        let serial = |record: &Record| record.token.as_ref().map(|token| token.serial);
        let newest = serial(&stored).max(serial(&known));
        stored.restore(&known, Quota::default());
        prop_assert_eq!(serial(&stored), newest);

        let once = stored.clone();
        stored.restore(&known, Quota::default());
        prop_assert_eq!(stored, once);
    }
}
