//! Faults of the token endpoint, and lifetimes that the quota cannot pay for.

use std::time::Duration;

use clear_auth::{ErrorKind, Quota, TokenManager};
use futures_util::FutureExt;
use tokio::time::{Instant, sleep};

use crate::support::{
    DAY, HOUR, MINUTE, SECOND, kind, logs,
    model::{Fault, Model},
    ms,
};

/// Gives up on a reply before its callers give up on it.
fn impatient(model: &Model) -> TokenManager {
    model.builder().token_timeout(SECOND * 10).build().unwrap()
}

/// Starts a manager into `fault`, and lets it try for `time`.
async fn gaps_under(fault: Fault, time: Duration) -> Vec<f64> {
    let model = Model::new();
    model.set_fault(Some(fault));
    let tokens = impatient(&model);
    let start = Instant::now();
    while start.elapsed() < time {
        assert!(tokens.token().await.is_err());
        sleep(ms(500)).await;
    }
    model.gaps().iter().map(Duration::as_secs_f64).collect()
}

#[track_caller]
fn assert_ladder(gaps: &[f64], steps: &[f64], request_time: f64) {
    assert!(gaps.len() >= steps.len(), "{gaps:?}");
    for (gap, step) in gaps.iter().zip(steps) {
        assert!((*step..step * 1.25 + 0.1).contains(&(gap - request_time)), "{gaps:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn each_fault_has_its_kind() {
    let cases = [
        (Fault::Unreachable, ErrorKind::Transport),
        (Fault::Hang, ErrorKind::Transport),
        (Fault::Lost, ErrorKind::Transport),
        (Fault::ServerError, ErrorKind::Server),
        (Fault::Html, ErrorKind::BadReply),
        (Fault::Torn, ErrorKind::BadReply),
        (Fault::Empty, ErrorKind::BadReply),
        (Fault::Oversized, ErrorKind::BadReply),
        (Fault::OverQuota, ErrorKind::Quota),
        (Fault::Denied("CLI-SEC-001"), ErrorKind::SecretMissing),
        (Fault::Denied("CLI-SEC-002"), ErrorKind::SecretRejected),
        (Fault::Denied("CLI-SEC-003"), ErrorKind::IpNotAllowed),
    ];
    for (fault, expected) in cases {
        let model = Model::new();
        model.set_fault(Some(fault));
        let error = model.call(&impatient(&model), "/").await.unwrap_err();
        assert_eq!(kind(&error), expected, "{fault:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn passing_faults_back_off_from_a_second_with_jitter() {
    let steps = [1.0, 2.0, 4.0, 8.0, 16.0];
    let mut fifth_gaps = Vec::new();
    for fault in [Fault::ServerError, Fault::Html, Fault::Torn, Fault::Empty, Fault::Oversized] {
        let gaps = gaps_under(fault, MINUTE).await;
        assert_ladder(&gaps, &steps, 0.0);
        fifth_gaps.push(gaps[4]);
    }
    assert!(fifth_gaps.iter().any(|gap| *gap != fifth_gaps[0]));
    assert_ladder(&gaps_under(Fault::Hang, MINUTE * 2).await, &steps, 10.0);
}

#[tokio::test(start_paused = true)]
async fn a_refused_secret_is_retried_slowly() {
    let gaps = gaps_under(Fault::Denied("CLI-SEC-003"), MINUTE * 30).await;
    assert_ladder(&gaps, &[30.0, 60.0, 120.0, 240.0, 360.0, 360.0], 0.0);
}

#[tokio::test(start_paused = true)]
async fn a_429_is_waited_out() {
    let delay = gaps_under(Fault::RetryAfter(MINUTE * 40), HOUR).await;
    let date =
        gaps_under(Fault::RetryAt(crate::support::model::midnight() + MINUTE * 40), MINUTE * 41)
            .await;
    assert_eq!([delay[0].round(), date[0].round()], [2400.0; 2]);

    let probes = gaps_under(Fault::OverQuota, HOUR).await;
    assert_eq!(probes.iter().map(|gap| gap.round()).collect::<Vec<_>>(), [900.0; 3]);
}

#[tokio::test(start_paused = true)]
async fn a_429_without_a_time_ends_at_midnight_by_clears_clock() {
    let model = Model::new();
    sleep(DAY - MINUTE * 5).await;
    let clock = model.clone();
    let tokens = model.builder().wall_clock(move || clock.now() - HOUR * 7).build().unwrap();
    model.state().next_faults.push_back(Fault::OverQuota);
    let recovery = model.recovery(&tokens, SECOND).await;
    assert!((MINUTE * 5..MINUTE * 5 + SECOND * 5).contains(&recovery), "{recovery:?}");
    assert_eq!(tokens.status().quota_used(), 1);
}

#[tokio::test(start_paused = true)]
async fn while_it_waits_callers_get_the_cause_and_the_next_try_at_once() {
    let model = Model::new();
    model.state().next_faults.push_back(Fault::Denied("CLI-SEC-003"));
    let tokens = model.manager();
    tokens.token().await.unwrap_err();
    sleep(SECOND * 10).await;

    let error = tokens.token().now_or_never().unwrap().unwrap_err();
    assert_eq!((error.kind(), error.status().unwrap().as_u16()), (ErrorKind::IpNotAllowed, 401));
    assert_eq!(error.details()[0].id(), Some("id-7"));
    for part in ["401", "CLI-SEC-003", "id-7", "allow-list", "next try at 2024-10-04T00:00:3"] {
        assert!(error.to_string().contains(part), "{error}");
    }
    sleep(error.retry_at().unwrap().duration_since(model.now()).unwrap() + ms(50)).await;
    assert_eq!(tokens.token().now_or_never().unwrap().unwrap().expose(), "token-1");
}

#[tokio::test(start_paused = true)]
async fn a_failure_to_connect_is_free() {
    let model = Model::new();
    model.set_fault(Some(Fault::Unreachable));
    let tokens = model.builder().quota(Quota::per_day(2)).build().unwrap();
    tokens.token().await.unwrap_err();
    sleep(HOUR).await;
    assert_eq!(tokens.status().quota_used(), 0);

    model.set_fault(None);
    assert!(model.recovery(&tokens, SECOND).await < MINUTE);
    assert_eq!(tokens.status().quota_used(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_valid_token_stays_in_use_while_refreshes_fail() {
    let model = Model::new();
    let tokens = model.manager();
    tokens.token().await.unwrap();
    model.set_fault(Some(Fault::ServerError));
    sleep(MINUTE * 54).await;
    for _ in 0..300 {
        assert!(model.succeeds(&tokens).await);
        sleep(SECOND).await;
    }
    assert!(model.requests() > 5);
}

#[tokio::test(start_paused = true)]
async fn after_a_lost_reply_the_first_401_mends_it() {
    for fault in [Fault::Lost, Fault::Torn, Fault::Hang] {
        let model = Model::new();
        let tokens = impatient(&model);
        tokens.token().await.unwrap();
        model.state().next_faults.push_back(fault);
        sleep(MINUTE * 55 + ms(100)).await;
        assert!(model.succeeds(&tokens).await, "{fault:?}");
        assert_eq!((model.requests(), model.state().calls_refused), (3, 1));
    }
}

#[tokio::test(start_paused = true)]
async fn a_short_lifetime_is_refreshed_on_demand_with_one_warning() {
    logs::start();
    let model = Model::lasting(Some(MINUTE));
    let tokens = model.manager();
    for _ in 0..5 {
        assert!(model.succeeds(&tokens).await);
        sleep(HOUR).await;
    }
    assert_eq!(model.requests(), 5);
    assert_eq!(logs::warnings("").len(), 1);
    assert_eq!(logs::warnings("60 s, but 288/day pays for one refresh in 344 s").len(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_lifetime_of_zero_causes_no_loop() {
    let model = Model::lasting(Some(Duration::ZERO));
    let tokens = model.manager();
    assert!(!model.succeeds(&tokens).await);
    sleep(DAY).await;
    assert_eq!(model.requests(), 2);
}

#[tokio::test(start_paused = true)]
async fn an_expiry_that_does_not_move_causes_no_loop() {
    logs::start();
    let model = Model::lasting(None);
    model.state().valid_till = Some("2024-10-04T01:00:00+00:00".into());
    let tokens = model.manager();
    for _ in 0..300 {
        assert!(model.succeeds(&tokens).await);
        sleep(MINUTE).await;
    }
    // The first, the early refresh, and one at the expiry.
    assert_eq!(model.requests(), 3);
    assert_eq!(logs::warnings("did not move").len(), 1);
}
