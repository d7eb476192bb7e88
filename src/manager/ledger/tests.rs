use std::time::Duration;

use proptest::prelude::*;
use serde_json::{Value, json};

use super::*;
use crate::{
    policy::{Issued, Plan, Setback},
    util::property,
};

const FIXTURE: &[u8] =
    include_bytes!("../../../tests/fixtures/v1/914e5e13c0423cf2cfa335cb341b22c0.record");
const FIXTURE_JSON: &str = include_str!("../../../tests/fixtures/v1/record.json");
const URL: &str = "https://api-sandbox.clear.in/integration/v1/authz/token";

fn seal(secret: &str, url: &str) -> Seal {
    Seal::new(&Credential::parse(secret).unwrap(), url).unwrap()
}

#[test]
fn a_record_of_version_1_opens_whole() {
    let seal = seal("fixture-secret", URL);
    assert_eq!(seal.name(), "914e5e13c0423cf2cfa335cb341b22c0");
    let expected: Value = serde_json::from_str(FIXTURE_JSON).unwrap();
    assert_eq!(json!(open(&seal, FIXTURE).unwrap()), expected);
}

#[test]
fn each_secret_and_url_has_its_own_name_and_key() {
    for other in [seal("another-secret", URL), seal("fixture-secret", "https://api.clear.in/t")] {
        assert_ne!(other.name(), seal("fixture-secret", URL).name());
        assert_eq!(open(&other, FIXTURE), Err(Unopened::Damaged));
    }
}

/// A record that has been through grants and failures, at any times at all.
fn records() -> impl Strategy<Value = Record> {
    let time = prop_oneof![0..1_i64 << 41, any::<i64>()].prop_map(Time);
    let attempt = (time.clone(), time, "[!#-&(-~]{1,256}", "\\PC{0,40}", 0..4);
    prop::collection::vec(attempt, 0..6).prop_map(|attempts| {
        let (mut record, quota) = (Record::default(), Quota::default());
        for (now, expires_at, token, message, ending) in attempts {
            let attempt = record.begin(now.0 as u64, Reason::Refused, quota, now.into(), now);
            let plan = Plan::new(expires_at, None, quota, now);
            let ending = match ending {
                0 => continue,
                1 => Ending::Failed(Setback {
                    error: Error::new(ErrorKind::Quota, message),
                    sent: true,
                    retry_after: Some(Duration::from_secs(expires_at.0 as u64)),
                    at: now,
                    jitter: 0.5,
                }),
                _ => Ending::Granted(Issued::new(
                    Credential::parse(&token).unwrap(),
                    attempt.serial,
                    plan,
                    now,
                )),
            };
            record.settle(&Outcome { attempt, ending, correction: None }, quota);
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
