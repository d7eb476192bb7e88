//! No reply can impose a wait that nobody can end.

use std::time::Duration;

use clear_auth::{ErrorKind, Quota, State};
use tokio::time::sleep;

use crate::support::{
    DAY, HOUR, MINUTE, SECOND,
    model::{Fault, Model, midnight},
    replica::Replica,
    store::ModelStore,
};

/// The time from a request that meets `fault` to the next, through a restart.
async fn wait_after(fault: Fault, time_of_day: Duration) -> u64 {
    let model = Model::new();
    let store = ModelStore::new(&model);
    sleep(time_of_day).await;
    model.state().next_faults.push_back(fault);
    let first = Replica::new(&model, &store);
    first.tokens.token().await.unwrap_err();
    first.kill();
    model.recovery(&Replica::new(&model, &store).tokens, SECOND).await;
    model.gaps()[0].as_secs()
}

#[tokio::test(start_paused = true)]
async fn retry_after_holds_for_an_hour_at_most_and_never_past_the_reset() {
    let forever = Duration::from_secs(u64::MAX);
    for fault in
        [Fault::RetryAfter(DAY), Fault::RetryAfter(forever), Fault::RetryAt(midnight() + DAY * 9)]
    {
        assert_eq!(wait_after(fault, HOUR * 17).await, 3600, "{fault:?}");
        assert!((600..605).contains(&wait_after(fault, DAY - MINUTE * 10).await), "{fault:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn retry_after_on_a_503_holds_within_the_time_for_recovery() {
    assert_eq!(wait_after(Fault::Unavailable(MINUTE * 2), HOUR).await, 120);
    assert_eq!(wait_after(Fault::Unavailable(DAY), HOUR).await, 480);
}

#[tokio::test(start_paused = true)]
async fn a_gateways_date_expires_no_token_and_refills_no_budget() {
    for status in [200, 302, 401, 403, 429, 500, 503] {
        for body in
            ["", "<h1>No</h1>", r#"{"message":"No"}"#, r#"{"errors":[{"error_code":"E1"}]}"#]
        {
            let model = Model::new();
            let tokens = model.manager();
            tokens.token().await.unwrap();
            model.state().next_faults.push_back(Fault::Gateway(status, body));
            tokens.rotate().await.unwrap_err();
            assert!(model.succeeds(&tokens).await, "{status} {body}");
            assert_eq!((model.requests(), tokens.status().quota_used()), (2, 2), "{status} {body}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn retry_now_ends_the_back_off_of_every_replica() {
    let faults =
        [Fault::Denied("CLI-SEC-003"), Fault::Denied("CLI-SEC-002"), Fault::RetryAfter(HOUR)];
    for fault in faults {
        let model = Model::new();
        let store = ModelStore::new(&model);
        let app = Replica::new(&model, &store).tokens;
        model.set_fault(Some(fault));
        app.token().await.unwrap_err();
        sleep(MINUTE * 20).await;
        let error = app.token().await.unwrap_err();
        assert!(error.to_string().contains("`clear-auth retry`"), "{error}");

        // The operator's own machine cannot reach Clear.
        model.set_fault(None);
        Replica::failing(Fault::Unreachable, &model, &store).tokens.retry_now().await.ok();
        assert!(model.recovery(&app, SECOND).await < SECOND * 5, "{fault:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn retry_now_revokes_no_good_token() {
    let model = Model::new();
    let tokens = model.manager();
    tokens.token().await.unwrap();
    model.state().next_faults.push_back(Fault::Denied("CLI-SEC-003"));
    tokens.rotate().await.unwrap_err();
    assert_eq!(tokens.retry_now().await.unwrap().expose(), "token-1");
    assert_eq!((model.requests(), tokens.status().state()), (2, State::Ready));
}

#[tokio::test(start_paused = true)]
async fn retry_now_in_a_loop_stays_within_the_quota() {
    let model = Model::new();
    model.set_fault(Some(Fault::Denied("CLI-SEC-003")));
    let tokens = model.builder().quota(Quota::per_hour(10)).build().unwrap();
    let mut kinds = Vec::new();
    for _ in 0..3 * 360 {
        kinds.push(tokens.retry_now().await.unwrap_err().kind());
        sleep(SECOND * 10).await;
    }
    assert!((5..=10).contains(&model.peak(HOUR)), "{}", model.peak(HOUR));
    assert!(kinds.contains(&ErrorKind::Quota));
}
