//! Telling a revoked token from a route that always refuses.

use std::time::Duration;

use clear_auth::{ErrorKind, TokenManager};
use futures_util::future::join_all;
use tokio::time::{Instant, sleep};

use crate::support::{
    DAY, HOUR, MINUTE, SECOND,
    background::{Background, background},
    logs,
    model::{Fault, Model},
    ms, reason,
};

/// Calls a refusing route, whose path never repeats.
fn pester(model: &Model, tokens: &TokenManager, interval: Duration) -> Background {
    let (model, tokens) = (model.clone(), tokens.clone());
    background(async move {
        for n in 0_u64.. {
            let response = model.call(&tokens, &format!("/bad/{n}?page={n}")).await.unwrap();
            assert_eq!(response.status(), 401);
            assert!(reason(&response).is_some());
            sleep(interval).await;
        }
    })
}

/// Makes healthy calls, none of which may fail, and gives the time of the slowest.
async fn healthy_traffic(model: &Model, tokens: &TokenManager, time: Duration) -> Duration {
    let (start, mut slowest) = (Instant::now(), Duration::ZERO);
    while start.elapsed() < time {
        let sent = Instant::now();
        assert!(model.succeeds(tokens).await, "{:?} in: {:?}", start.elapsed(), tokens.status());
        slowest = slowest.max(sent.elapsed());
        sleep(SECOND).await;
    }
    slowest
}

#[tokio::test(start_paused = true)]
async fn each_revocation_costs_one_token_and_no_failure() {
    let model = Model::lasting(None);
    let tokens = model.manager();
    tokens.token().await.unwrap();
    for n in 1..=11 {
        model.revoke();
        let start = Instant::now();
        assert!(
            join_all((0..50).map(|_| model.succeeds(&tokens)))
                .await
                .iter()
                .all(|&succeeded| succeeded)
        );
        assert_eq!(model.requests(), 1 + n);
        // The second half of the burst is not spent on a 401 alone.
        assert!(start.elapsed() < if n <= 5 { ms(200) } else { SECOND * 4 });
    }
}

#[tokio::test(start_paused = true)]
async fn without_another_token_the_caller_gets_the_401_and_the_reason() {
    let model = Model::new();
    let tokens = model.manager();
    tokens.token().await.unwrap();
    model.revoke();
    model.set_fault(Some(Fault::Denied("CLI-SEC-002")));
    for _ in 0..3 {
        let response = model.call(&tokens, "/").await.unwrap();
        assert_eq!(response.status(), 401);
        assert_eq!(reason(&response), Some(ErrorKind::SecretRejected));
    }
    assert_eq!((model.requests(), model.state().calls_refused), (2, 3));
}

#[tokio::test(start_paused = true)]
async fn a_refusing_route_costs_few_tokens_and_fails_no_other() {
    logs::start();
    let model = Model::lasting(None);
    let tokens = model.manager();
    tokens.token().await.unwrap();
    let pestering = pester(&model, &tokens, SECOND * 2);

    healthy_traffic(&model, &tokens, MINUTE).await;
    assert_eq!(model.requests(), 1 + 1);
    healthy_traffic(&model, &tokens, DAY - MINUTE * 2).await;
    assert_eq!(model.requests(), 1 + 24);
    assert!((1..=24).contains(&logs::warnings("may not use that route").len()));
    drop(pestering);
}

#[tokio::test(start_paused = true)]
async fn a_revocation_beside_a_refusing_route_is_mended_within_five_seconds() {
    let model = Model::new();
    let tokens = model.manager();
    let pestering = pester(&model, &tokens, ms(100));
    for calm in [SECOND * 2, SECOND * 5, SECOND * 40, MINUTE * 10, HOUR] {
        healthy_traffic(&model, &tokens, calm).await;
        model.revoke();
        assert!(healthy_traffic(&model, &tokens, SECOND).await < SECOND * 5);
    }
    drop(pestering);
}

#[tokio::test(start_paused = true)]
async fn a_refusing_route_alone_leaves_some_of_the_budget() {
    let model = Model::lasting(None);
    let tokens = model.manager();
    let pestering = pester(&model, &tokens, SECOND * 2);
    sleep(DAY).await;
    drop(pestering);
    assert!(model.requests() < 200, "{}", model.requests());
    tokens.rotate().await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_rival_is_named_and_cannot_exhaust_the_quota() {
    logs::start();
    let model = Model::new();
    let tokens = model.manager();
    for _ in 0..24 * 60 * 2 {
        model.succeeds(&tokens).await;
        model.revoke();
        sleep(SECOND * 30).await;
    }
    assert!((100..=288).contains(&model.peak(DAY)), "{}", model.peak(DAY));
    assert!((1..=25).contains(&logs::warnings("another system is probably").len()));
}

#[tokio::test(start_paused = true)]
async fn a_night_of_refusals_does_not_slow_the_mending_of_routes_with_ids() {
    let model = Model::lasting(None);
    let tokens = model.manager();
    let _pestering = pester(&model, &tokens, SECOND * 5);
    sleep(HOUR * 2 + MINUTE * 20).await;
    for id in 0..20 {
        if id == 19 {
            model.revoke();
        }
        let start = Instant::now();
        assert_eq!(model.call(&tokens, &format!("/status/a{id}")).await.unwrap().status(), 200);
        assert!(start.elapsed() < SECOND * 5);
        sleep(SECOND).await;
    }
}
