//! The status, log events and metrics.

use clear_auth::State;
use serde_json::json;
use tokio::time::sleep;
use tracing::Instrument;

use crate::support::{
    HOUR, MINUTE, SECOND, logs,
    model::{Fault, Model},
    ms,
};

#[tokio::test(start_paused = true)]
async fn the_status_follows_the_manager_and_asks_for_nothing() {
    let model = Model::new();
    let tokens = model.builder().name("acme").build().unwrap();
    assert_eq!(tokens.status().state(), State::Idle);
    assert_eq!(tokens.stored_status().await.unwrap().state(), State::Idle);
    assert_eq!(model.requests(), 0);

    let midway = async {
        sleep(ms(10)).await;
        tokens.status().state()
    };
    assert_eq!(tokio::join!(midway, tokens.token()).0, State::Refreshing);
    let expected = json!({
        "name": "acme",
        "state": "ready",
        "expires_at": "2024-10-04T01:00:00Z",
        "next_refresh": "2024-10-04T00:55:00Z",
        "quota_used": 1,
        "quota_left": 287,
        "last_error": null,
    });
    assert_eq!(json!(tokens.status()), expected);
    assert_eq!(json!(tokens.stored_status().await.unwrap()), expected);

    model.set_fault(Some(Fault::ServerError));
    sleep(MINUTE * 56).await;
    let status = json!(tokens.status());
    assert_eq!(status["state"], "degraded");
    assert_eq!(status["last_error"]["kind"], "server");
    assert_eq!(status["last_error"]["details"][0]["error_id"], "id-7");
    sleep(MINUTE * 5).await;
    assert_eq!(tokens.status().state(), State::Unavailable);

    model.set_fault(None);
    sleep(MINUTE * 10).await;
    assert_eq!(tokens.status().state(), State::Ready);
}

#[tokio::test(start_paused = true)]
async fn each_refresh_is_logged_with_its_reason() {
    logs::start();
    let model = Model::new();
    let tokens = model.manager();
    tokens.token().await.unwrap();
    sleep(HOUR).await;
    model.revoke();
    model.succeeds(&tokens).await;
    tokens.rotate().await.unwrap();

    let text = logs::text();
    let events = text.lines().filter(|line| line.contains("got a new token"));
    let reasons: Vec<_> =
        events.filter_map(|line| line.split("reason=\"").nth(1)?.split('"').next()).collect();
    assert_eq!(reasons, ["no_token", "scheduled", "refused", "rotation"]);
    assert_eq!(logs::warnings(""), [""; 0]);
}

#[tokio::test(start_paused = true)]
async fn a_warning_does_not_repeat_for_every_request() {
    logs::start();
    let model = Model::new();
    model.set_fault(Some(Fault::Denied("CLI-SEC-002")));
    let tokens = model.manager();
    for _ in 0..600 {
        assert!(!model.succeeds(&tokens).await);
        sleep(SECOND).await;
    }
    assert_eq!(logs::warnings("").len(), 1);
    assert_eq!(logs::warnings("check that the secret is whole").len(), 1);
}

#[tokio::test(start_paused = true)]
async fn the_event_for_a_new_token_has_the_refused_calls_route_and_span() {
    logs::start();
    let model = Model::new();
    let tokens = model.manager();
    tokens.token().await.unwrap();
    model.revoke();
    let call = model.call(&tokens, "/invoice/7?gstin=private");
    call.instrument(tracing::info_span!("call", key = "erp")).await.unwrap();

    let text = logs::text();
    let events: Vec<_> = text.lines().filter(|line| line.contains("got a new token")).collect();
    assert!(!events[0].contains("route") && !events[0].contains("erp"), "{text}");
    assert!(events[1].contains(r#"route="GET /invoice/7""#) && events[1].contains("erp"), "{text}");
}

#[cfg(feature = "metrics")]
mod metrics {
    use metrics_util::debugging::{DebugValue, DebuggingRecorder};

    use super::*;

    /// Each series as its name, its labels' values and its value. All must have help text.
    fn series(recorder: &DebuggingRecorder) -> Vec<String> {
        let all = recorder.snapshotter().snapshot().into_vec().into_iter();
        let mut series = Vec::from_iter(all.map(|(key, _, help, value)| {
            assert!(help.is_some(), "{key:?}");
            let labels: Vec<_> = key.key().labels().map(|label| label.value()).collect();
            let value = match value {
                DebugValue::Counter(count) => count.to_string(),
                DebugValue::Gauge(level) => level.to_string(),
                DebugValue::Histogram(samples) => format!("{samples:?}"),
            };
            format!("{} {} {value}", key.key().name(), labels.join(" "))
        }));
        series.sort();
        series
    }

    fn not_zero(recorder: &DebuggingRecorder) -> Vec<String> {
        series(recorder)
            .into_iter()
            .filter(|line| !line.ends_with(" 0") && !line.ends_with("[]"))
            .collect()
    }

    #[tokio::test(start_paused = true)]
    async fn they_carry_the_managers_name_and_start_when_it_is_built() {
        let recorder = DebuggingRecorder::new();
        let _recording = ::metrics::set_default_local_recorder(&recorder);
        let model = Model::new();
        model.state().next_faults.push_back(Fault::ServerError);
        let tokens = model.builder().name("counted").build().unwrap();
        let at_first = series(&recorder);
        assert_eq!(at_first.len(), 9 + 2 + 5);
        assert!(at_first.contains(&"clear_auth_state counted idle 1".to_owned()));

        model.recovery(&tokens, SECOND * 2).await;
        model.revoke();
        assert!(model.succeeds(&tokens).await);
        let expected = [
            "clear_auth_quota_left counted 285",
            "clear_auth_retries_total counted accepted 1",
            "clear_auth_state counted ready 1",
            "clear_auth_token_expiry_timestamp_seconds counted 1728003602",
            "clear_auth_token_requests_total counted ok 2",
            "clear_auth_token_requests_total counted server 1",
            "clear_auth_token_wait_seconds counted [0.04, 0.04]",
        ];
        assert_eq!(not_zero(&recorder), expected);
    }

    #[tokio::test(start_paused = true)]
    async fn the_gauges_are_cleared_with_the_last_manager_of_a_name() {
        let recorder = DebuggingRecorder::new();
        let _recording = ::metrics::set_default_local_recorder(&recorder);
        let model = Model::new();
        let [old, new] = [(); 2].map(|()| model.builder().name("replaced").build().unwrap());
        old.token().await.unwrap();
        new.token().await.unwrap();
        drop(old);
        sleep(SECOND).await;
        assert!(not_zero(&recorder).contains(&"clear_auth_state replaced ready 1".to_owned()));

        // A snapshot resets the recorder, so the gauges are set once more.
        new.rotate().await.unwrap();
        drop(new);
        sleep(SECOND).await;
        let gauges = not_zero(&recorder)
            .into_iter()
            .filter(|line| !line.contains("_total") && !line.contains("_wait_"));
        assert_eq!(Vec::from_iter(gauges), ["clear_auth_quota_left replaced NaN"]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_fault_that_nobody_meets_again_leaves_the_status() {
    let model = Model::lasting(None);
    let tokens = model.manager();
    tokens.token().await.unwrap();
    model.state().next_faults.push_back(Fault::Denied("CLI-SEC-003"));
    tokens.rotate().await.unwrap_err();
    sleep(MINUTE * 5).await;
    assert_eq!(tokens.status().state(), State::Degraded);
    sleep(MINUTE * 5).await;
    assert_eq!((tokens.status().state(), model.requests()), (State::Ready, 2));
}
