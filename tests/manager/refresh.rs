//! Getting a token and keeping it fresh, when nothing is wrong.

use std::time::Duration;

use clear_auth::{ErrorKind, Quota, TokenManager, store::MemoryStore};
use futures_util::{FutureExt, future::join_all};
use tokio::{
    runtime::{self, Handle},
    time::{Instant, sleep, timeout},
};

use crate::support::{
    DAY, HOUR, MINUTE, SECOND, logs,
    model::{Fault, Model},
    ms,
};

fn paused_runtime() -> runtime::Runtime {
    runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap()
}

#[tokio::test(start_paused = true)]
async fn building_sends_nothing_and_a_good_token_is_reused() {
    let model = Model::new();
    let tokens = model.manager();
    sleep(DAY).await;
    assert_eq!(model.requests(), 0);

    assert_eq!(tokens.token().await.unwrap().expose(), "token-1");
    assert_eq!(tokens.settled_token().await.unwrap().expose(), "token-1");
    assert!(model.succeeds(&tokens).await);
    assert_eq!(model.requests(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_thousand_cold_requests_share_one_token_request() {
    for fault in [None, Some(Fault::ServerError), Some(Fault::Hang)] {
        let model = Model::new();
        model.set_fault(fault);
        let tokens = model.manager();
        let staggered = (0..1000).map(|n| sleep(ms(n % 30)).then(|()| model.succeeds(&tokens)));
        let successes = join_all(staggered).await;
        assert!(successes.iter().all(|&succeeded| succeeded == fault.is_none()));
        assert_eq!(model.requests(), 1);
    }
}

#[tokio::test(start_paused = true)]
async fn a_cancelled_caller_loses_nothing() {
    let model = Model::new();
    let tokens = model.manager();
    assert!(timeout(ms(30), tokens.token()).await.is_err());
    sleep(SECOND).await;
    assert_eq!(tokens.token().now_or_never().unwrap().unwrap().expose(), "token-1");
    assert_eq!(model.requests(), 1);
}

#[tokio::test(start_paused = true)]
async fn it_refreshes_a_fifth_ahead_with_no_traffic() {
    for (lifetime, period) in [(5, 3), (100, 80), (3600, 3300)] {
        let model = Model::lasting(Some(SECOND * lifetime));
        let tokens = model.builder().quota(Quota::per_day(1_000_000)).build().unwrap();
        tokens.token().await.unwrap();
        sleep(SECOND * (period * 3 + 1)).await;
        let gaps: Vec<_> =
            model.gaps().iter().map(|gap| gap.as_secs_f64().round() as u32).collect();
        assert_eq!(gaps, [period; 3]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_token_with_no_known_expiry_is_never_refreshed_on_a_timer() {
    for valid_till in [None, Some("soon"), Some("9999-12-31T23:59:59+00:00")] {
        logs::start();
        let model = Model::lasting(None);
        model.state().valid_till = valid_till.map(Into::into);
        let tokens = model.manager();
        tokens.token().await.unwrap();
        sleep(DAY * 2).await;
        assert!(model.succeeds(&tokens).await);
        assert_eq!(model.requests(), 1);
        assert_eq!(logs::warnings("unreadable").len(), usize::from(valid_till == Some("soon")));
    }
}

#[tokio::test(start_paused = true)]
async fn an_expired_token_is_never_sent() {
    let model = Model::lasting(Some(MINUTE * 15));
    let tokens = model.manager();
    tokens.token().await.unwrap();
    model.set_fault(Some(Fault::ServerError));
    sleep(MINUTE * 15 - SECOND).await;
    assert!(model.succeeds(&tokens).await);

    let calls = (0..200).map(|n| sleep(ms(n * 10)).then(|()| model.succeeds(&tokens)));
    assert_eq!(join_all(calls).await.last(), Some(&false));
    assert_eq!(model.state().expired_tokens_seen, 0);
}

async fn token_during_a_refresh_that_takes(delay: Duration) -> (String, Duration) {
    let model = Model::new();
    let tokens = model.manager();
    tokens.token().await.unwrap();
    model.state().reply_delay = delay;
    sleep(MINUTE * 55).await;
    assert_eq!(model.requests(), 2);

    let start = Instant::now();
    (tokens.token().await.unwrap().expose().to_owned(), start.elapsed())
}

#[tokio::test(start_paused = true)]
async fn requests_wait_for_a_refresh_for_one_second() {
    let (token, waited) = token_during_a_refresh_that_takes(ms(700)).await;
    assert_eq!(token, "token-2");
    assert!((ms(600)..ms(750)).contains(&waited), "{waited:?}");

    let (token, waited) = token_during_a_refresh_that_takes(SECOND * 5).await;
    assert_eq!(token, "token-1");
    assert!((ms(900)..=SECOND).contains(&waited), "{waited:?}");
}

#[tokio::test(start_paused = true)]
async fn a_settled_token_outwaits_a_slow_refresh() {
    let model = Model::new();
    let tokens = model.manager();
    tokens.token().await.unwrap();
    model.state().reply_delay = SECOND * 5;
    sleep(MINUTE * 55).await;
    assert_eq!(tokens.settled_token().await.unwrap().expose(), "token-2");
}

#[tokio::test(start_paused = true)]
async fn a_rotation_adds_at_most_one_round_trip_and_one_retry_to_any_request() {
    let model = Model::new();
    let tokens = model.manager();
    tokens.token().await.unwrap();
    sleep(MINUTE * 55 - ms(300)).await;

    let timed = async |start| {
        sleep(ms(start)).await;
        let start = Instant::now();
        assert!(model.succeeds(&tokens).await);
        start.elapsed()
    };
    let slowest = join_all((0..600).map(timed)).await.into_iter().max().unwrap();
    assert_eq!(model.requests(), 2);
    // The call, the token request and the retry take 40 ms each.
    assert!((ms(41)..=ms(120)).contains(&slowest), "{slowest:?}");
}

#[tokio::test(start_paused = true)]
async fn no_caller_waits_past_the_limit() {
    let model = Model::new();
    model.state().reply_delay = SECOND * 5;
    let tokens = model.builder().max_wait(SECOND * 2).build().unwrap();
    let start = Instant::now();
    assert_eq!(tokens.token().await.unwrap_err().kind(), ErrorKind::Timeout);
    assert_eq!(start.elapsed(), SECOND * 2);

    sleep(SECOND * 4).await;
    assert_eq!(tokens.token().await.unwrap().expose(), "token-1");
}

#[tokio::test(start_paused = true)]
async fn a_limit_of_forever_is_allowed() {
    let tokens = Model::new().builder().max_wait(Duration::MAX).build().unwrap();
    assert_eq!(tokens.token().await.unwrap().expose(), "token-1");
}

#[test]
fn a_manager_outlives_the_runtime_that_it_first_ran_on() {
    let model = Model::new();
    let tokens = model.manager();
    assert!(paused_runtime().block_on(model.succeeds(&tokens)));

    paused_runtime().block_on(async {
        assert!(model.succeeds(&tokens).await);
        assert_eq!(model.requests(), 1);
        sleep(HOUR).await;
        assert_eq!(model.requests(), 2);
    });
}

#[test]
fn a_runtime_that_ends_during_a_token_request_leaves_it_counted_and_no_lease() {
    let model = Model::new();
    let tokens = model.manager();
    assert!(paused_runtime().block_on(async { timeout(ms(30), tokens.token()).await }).is_err());

    let token = paused_runtime().block_on(async { timeout(SECOND, tokens.token()).await });
    assert_eq!(token.unwrap().unwrap().expose(), "token-2");
    assert_eq!(tokens.status().quota_used(), 2);
}

#[test]
fn outside_a_runtime_it_is_an_error() {
    let tokens = TokenManager::builder("http://127.0.0.1:1", "no runtime").build().unwrap();
    assert_eq!(tokens.token().now_or_never().unwrap().unwrap_err().kind(), ErrorKind::Config);
    assert_eq!(
        tokens.stored_status().now_or_never().unwrap().unwrap_err().kind(),
        ErrorKind::Config
    );
}

#[tokio::test(start_paused = true)]
async fn dropping_the_last_handle_ends_the_task() {
    let model = Model::new();
    let tokens = model.manager();
    tokens.token().await.unwrap();
    let last = tokens.clone();
    drop(tokens);
    sleep(SECOND).await;
    assert_eq!(Handle::current().metrics().num_alive_tasks(), 1);

    drop(last);
    sleep(ms(1)).await;
    assert_eq!(Handle::current().metrics().num_alive_tasks(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_token_that_arrives_after_the_last_handle_is_gone_is_still_saved() {
    let (model, store) = (Model::new(), MemoryStore::isolated());
    let manager = || model.builder().store(store.clone()).build().unwrap();
    assert!(timeout(ms(30), manager().token()).await.is_err());
    assert_eq!(manager().token().await.unwrap().expose(), "token-1");
}

#[tokio::test(start_paused = true)]
async fn rotating_replaces_the_token_within_the_budget() {
    let model = Model::new();
    let tokens = model.manager();
    for n in 1..=11 {
        assert_eq!(tokens.rotate().await.unwrap().expose(), format!("token-{n}"));
    }
    let together = join_all((0..3).map(|n| sleep(ms(n * 10)).then(|()| tokens.rotate()))).await;
    assert!(together.iter().all(|token| token.as_ref().unwrap().expose() == "token-12"));

    let refused = tokens.rotate().await.unwrap_err();
    assert_eq!(refused.kind(), ErrorKind::Quota);
    assert!(refused.retry_at().unwrap() > model.now() + MINUTE * 5);
    assert!(model.succeeds(&tokens).await);
}

#[tokio::test(start_paused = true)]
async fn an_initial_token_is_used_and_then_refreshed() {
    let model = Model::new();
    let expiry = Some(model.now() + HOUR);
    let tokens = model.builder().initial_token(model.revoke(), expiry).build().unwrap();
    assert!(model.succeeds(&tokens).await);
    sleep(MINUTE * 54).await;
    assert_eq!(model.requests(), 0);
    sleep(MINUTE * 2).await;
    assert_eq!(model.requests(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_stale_initial_token_gives_way() {
    let (model, store) = (Model::new(), MemoryStore::isolated());
    let builder = model.builder().store(store).initial_token("long revoked", None);
    assert!(model.succeeds(&builder.clone().build().unwrap()).await);
    assert_eq!(builder.build().unwrap().token().await.unwrap().expose(), "token-1");
    assert_eq!(model.requests(), 1);
}
