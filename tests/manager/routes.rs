//! Routes that check no token or stop working, other refusal statuses, and reported refusals.

use std::time::Duration;

use clear_auth::{ErrorKind, Quota, Token, TokenManager};
use futures_util::future::join_all;
use http::StatusCode;
use tokio::time::{Instant, sleep};

use crate::support::{
    DAY, HOUR, MINUTE, SECOND,
    background::{Background, background},
    model::Model,
    ms, reason,
    replica::Replica,
    store::ModelStore,
};

fn traffic(
    model: &Model,
    tokens: &TokenManager,
    path: &'static str,
    interval: Duration,
) -> Background {
    let (model, tokens) = (model.clone(), tokens.clone());
    background(async move {
        loop {
            model.call(&tokens, path).await.unwrap();
            sleep(interval).await;
        }
    })
}

async fn status(model: &Model, tokens: &TokenManager, path: &str) -> StatusCode {
    model.call(tokens, path).await.unwrap().status()
}

#[tokio::test(start_paused = true)]
async fn a_busy_route_that_checks_no_token_hides_no_revocation() {
    for calm in [SECOND, SECOND * 30, MINUTE * 10] {
        for paths in [["/einv/v2/generate"; 2], ["/status/17", "/status/a9?page=2"]] {
            let model = Model::lasting(None);
            let tokens = model.manager();
            assert_eq!(status(&model, &tokens, "/bad").await, 401);
            let busy = traffic(&model, &tokens, "/open/health", ms(50));
            for _ in 0..3 {
                assert_eq!(status(&model, &tokens, paths[0]).await, 200);
                sleep(calm).await;
                let (before, start) = (model.requests(), Instant::now());
                model.revoke();
                assert_eq!(status(&model, &tokens, paths[1]).await, 200, "{calm:?} {paths:?}");
                assert!(start.elapsed() < SECOND * 5);
                assert_eq!(model.requests(), before + 1);
            }
            drop(busy);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn nor_does_one_that_is_called_thousands_of_times_a_second() {
    let model = Model::lasting(None);
    let tokens = model.manager();
    assert_eq!(status(&model, &tokens, "/bad").await, 401);
    let _busy = [(); 100].map(|()| traffic(&model, &tokens, "/open/health", ms(1)));
    sleep(SECOND * 2).await;
    assert!(model.succeeds(&tokens).await);
    model.revoke();
    assert!(tokio::time::timeout(SECOND * 5, model.succeeds(&tokens)).await.unwrap());
}

#[tokio::test(start_paused = true)]
async fn nor_does_one_that_another_replica_calls() {
    let model = Model::lasting(None);
    let store = ModelStore::new(&model);
    let [app, other] = [(); 2].map(|()| Replica::new(&model, &store).tokens);
    assert_eq!(status(&model, &app, "/bad").await, 401);
    let _busy = traffic(&model, &other, "/open/health", ms(200));
    assert!(model.succeeds(&app).await);
    sleep(MINUTE * 5).await;
    model.revoke();
    assert!(model.recovery(&app, SECOND).await < SECOND * 5);
}

#[tokio::test(start_paused = true)]
async fn a_route_whose_right_is_withdrawn_costs_about_a_token_an_hour() {
    let model = Model::lasting(None);
    let tokens = model.manager();
    let _withdrawn = traffic(&model, &tokens, "/report", SECOND * 10);
    sleep(MINUTE).await;
    model.state().withdrawn_route = Some("/report");
    let start = Instant::now();
    while start.elapsed() < DAY {
        assert!(model.succeeds(&tokens).await);
        sleep(SECOND * 5).await;
    }
    assert!((24..=28).contains(&model.requests()), "{}", model.requests());
}

#[tokio::test(start_paused = true)]
async fn a_route_that_comes_and_goes_leaves_most_of_the_budget() {
    let model = Model::lasting(None);
    let tokens = model.manager();
    let _unsteady = traffic(&model, &tokens, "/report", SECOND * 2);
    let start = Instant::now();
    while start.elapsed() < HOUR * 12 {
        for withdrawn in [None, Some("/report")] {
            model.state().withdrawn_route = withdrawn;
            for _ in 0..4 {
                assert!(model.succeeds(&tokens).await);
                sleep(SECOND * 5).await;
            }
        }
    }
    assert!(model.requests() < 24, "{}", model.requests());
}

#[tokio::test(start_paused = true)]
async fn only_the_named_statuses_replace_a_token() {
    for refusal in [StatusCode::FORBIDDEN, StatusCode::NOT_FOUND] {
        for (named, expected) in [(None, (refusal, 1)), (Some(refusal), (StatusCode::OK, 2))] {
            let model = Model::lasting(None);
            model.state().refusal = refusal;
            let statuses = [StatusCode::UNAUTHORIZED].into_iter().chain(named);
            let tokens = model.builder().refusal_statuses(statuses).build().unwrap();
            assert!(model.succeeds(&tokens).await);
            model.revoke();
            assert_eq!((status(&model, &tokens, "/invoice").await, model.requests()), expected);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_named_status_is_under_the_same_rule() {
    let model = Model::lasting(None);
    model.state().refusal = StatusCode::NOT_FOUND;
    let tokens = model.builder().refusal_statuses([StatusCode::NOT_FOUND]).build().unwrap();
    for _ in 0..600 {
        assert!(model.succeeds(&tokens).await);
        let _healthy = tokio::spawn({
            let (model, tokens) = (model.clone(), tokens.clone());
            async move {
                sleep(SECOND).await;
                model.succeeds(&tokens).await
            }
        });
        let response = model.call(&tokens, "/bad/17").await.unwrap();
        assert_eq!(
            (response.status().as_u16(), reason(&response)),
            (404, Some(ErrorKind::Refused))
        );
    }
    assert_eq!(model.requests(), 2);
}

#[tokio::test(start_paused = true)]
async fn twenty_reports_share_one_request_and_a_late_one_needs_none() {
    let model = Model::lasting(None);
    let tokens = model.manager();
    let dead = tokens.token().await.unwrap();
    model.revoke();
    let answers = join_all((0..20).map(|_| tokens.report_refused(&dead))).await;
    assert!(answers.iter().all(|token| token.as_ref().unwrap().expose() == "token-3"));
    assert_eq!(tokens.report_refused(&dead).await.unwrap().expose(), "token-3");
    assert_eq!(model.requests(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_job_can_report_the_text_of_a_token_that_another_fetched() {
    let model = Model::lasting(None);
    let store = ModelStore::new(&model);
    let job = || Replica::new(&model, &store).tokens;
    job().token().await.unwrap();
    model.revoke();
    for text in ["token-1\r\n", "token-1", "never issued"] {
        let reported: Token = text.parse().unwrap();
        assert_eq!(job().report_refused(&reported).await.unwrap().expose(), "token-3");
    }
    assert_eq!(model.requests(), 2);
}

#[tokio::test(start_paused = true)]
async fn jobs_mend_a_revocation_on_a_low_budget_once_the_token_is_eight_minutes_old() {
    let model = Model::lasting(None);
    let store = ModelStore::new(&model);
    let job = || Replica::from(model.builder().quota(Quota::per_hour(10)), &model, &store).tokens;
    let mut token = job().token().await.unwrap();
    for calm in [SECOND, MINUTE * 8] {
        sleep(calm).await;
        model.revoke();
        token = job().report_refused(&token).await.unwrap();
    }
    assert_eq!(model.requests(), 3);
}

#[tokio::test(start_paused = true)]
async fn reporting_every_token_beside_healthy_traffic_spends_one() {
    let model = Model::lasting(None);
    let tokens = model.manager();
    let _healthy = traffic(&model, &tokens, "/invoice", SECOND);
    let mut kept = 0;
    for _ in 0..300 {
        let answer = tokens.report_refused(&tokens.token().await.unwrap()).await;
        kept += u32::from(answer.is_err_and(|error| error.kind() == ErrorKind::Refused));
        sleep(SECOND * 5).await;
    }
    assert_eq!((model.requests(), kept), (2, 299));
}

#[tokio::test(start_paused = true)]
async fn reporting_every_token_all_day_leaves_some_of_the_budget() {
    let model = Model::lasting(None);
    let tokens = model.manager();
    let start = Instant::now();
    while start.elapsed() < DAY {
        let _ = tokens.report_refused(&tokens.token().await.unwrap()).await;
        sleep(SECOND * 10).await;
    }
    assert!(model.requests() < 200, "{}", model.requests());
    tokens.rotate().await.unwrap();
}
