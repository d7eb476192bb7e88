//! Replicas on one store, and each way in which the store or a replica can fail.

use std::time::Duration;

use clear_auth::{ErrorKind, State};
use futures_util::future::join_all;
use tokio::time::{Instant, sleep, timeout};

use crate::support::{
    DAY, HOUR, MINUTE, SECOND,
    background::{Background, background},
    logs,
    model::{Fault, Model},
    ms,
    replica::Replica,
    store::{Health, ModelStore},
};

fn world() -> (Model, ModelStore, Replica) {
    let model = Model::new();
    let store = ModelStore::new(&model);
    let replica = Replica::new(&model, &store);
    (model, store, replica)
}

async fn token(replica: &Replica) -> String {
    replica.tokens.token().await.unwrap().expose().to_owned()
}

#[tokio::test(start_paused = true)]
async fn replicas_with_wrong_clocks_share_each_refresh() {
    let (model, store, _) = world();
    let fleet = [0, 1, 5, 30].map(|hours| {
        let clock = model.clone();
        let builder = model.builder().wall_clock(move || clock.now() + HOUR * hours - HOUR * 3);
        Replica::from(builder, &model, &store)
    });
    for _ in 0..6 * 60 {
        assert_eq!(
            join_all(fleet.iter().map(|replica| model.succeeds(&replica.tokens))).await,
            [true; 4]
        );
        sleep(MINUTE).await;
    }
    assert_eq!((model.requests(), model.state().calls_refused), (7, 0));
}

#[tokio::test(start_paused = true)]
async fn a_401_for_a_token_that_another_replica_replaced_asks_for_nothing() {
    let (model, store, first) = world();
    let second = Replica::new(&model, &store);
    token(&first).await;
    second.tokens.rotate().await.unwrap();
    assert!(model.succeeds(&first.tokens).await);
    assert_eq!((model.requests(), model.state().calls_refused), (2, 1));
}

#[tokio::test(start_paused = true)]
async fn the_back_off_holds_across_a_crash_loop() {
    let (model, store, _) = world();
    model.set_fault(Some(Fault::Denied("CLI-SEC-002")));
    for _ in 0..200 {
        let replica = Replica::new(&model, &store);
        assert_eq!(replica.tokens.token().await.unwrap_err().kind(), ErrorKind::SecretRejected);
        replica.kill();
        sleep(ms(400)).await;
    }
    assert_eq!(model.requests(), 2);
}

#[tokio::test(start_paused = true)]
async fn the_budget_holds_when_every_holder_dies_before_it_saves() {
    let (model, store, _) = world();
    model.state().reply_delay = SECOND * 8;
    let start = Instant::now();
    while start.elapsed() < HOUR {
        let replica = Replica::new(&model, &store);
        let before = model.requests();
        while model.requests() == before {
            let _ = timeout(SECOND, replica.tokens.token()).await;
            sleep(SECOND).await;
        }
        replica.kill();
    }
    assert_eq!(model.peak(HOUR), 12 + 11);
}

#[tokio::test(start_paused = true)]
async fn requests_with_a_good_token_never_touch_the_store() {
    let (model, store, replica) = world();
    token(&replica).await;
    sleep(SECOND).await;
    let before = store.state().operations;
    for _ in 0..100 {
        assert!(model.succeeds(&replica.tokens).await);
    }
    assert_eq!(store.state().operations, before);
}

#[tokio::test(start_paused = true)]
async fn an_outage_keeps_the_valid_token_and_then_gives_a_store_error() {
    for outage in [Health::Down, Health::Hanging, Health::ReadOnly] {
        let (model, store, replica) = world();
        token(&replica).await;
        store.set(outage);
        for _ in 0..59 {
            sleep(MINUTE).await;
            assert!(timeout(ms(45), model.succeeds(&replica.tokens)).await.unwrap());
        }
        assert_eq!(replica.tokens.status().state(), State::Degraded);

        sleep(MINUTE).await;
        for replica in [&replica, &Replica::new(&model, &store)] {
            assert_eq!(replica.tokens.token().await.unwrap_err().kind(), ErrorKind::Store);
        }
        assert_eq!(model.requests(), 1);

        store.set(Health::Up);
        assert!(model.recovery(&replica.tokens, SECOND).await < SECOND * 10);
        assert_eq!(model.requests(), 2);
    }
}

#[tokio::test(start_paused = true)]
async fn a_lease_whose_answer_was_lost_is_freed_and_refunded() {
    let (model, store, replica) = world();
    store.set(Health::LosingAnswers);
    replica.tokens.token().await.unwrap_err();
    sleep(MINUTE).await;
    assert_eq!(model.requests(), 0);

    store.set(Health::Up);
    assert!(model.recovery(&replica.tokens, SECOND).await < SECOND * 6);
    assert_eq!(replica.tokens.status().quota_used(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_token_that_cannot_be_saved_is_used_and_saved_later() {
    // Whichever of the two reaches the store first when it returns.
    for head_start in 0..8 {
        let (model, store, first) = world();
        let outage = async {
            sleep(ms(30)).await;
            store.set(Health::Down);
        };
        assert_eq!(tokio::join!(token(&first), outage).0, "token-1");
        sleep(ms(500) * head_start).await;
        let second = Replica::new(&model, &store);
        second.tokens.token().await.unwrap_err();
        sleep(MINUTE * 5).await;

        store.set(Health::Up);
        sleep(SECOND * 5).await;
        assert_eq!(token(&second).await, "token-1");
        assert_eq!(model.requests(), 1);
    }
}

#[tokio::test(start_paused = true)]
async fn an_emptied_store_is_refilled_with_the_token_and_the_count() {
    let (model, store, first) = world();
    for _ in 0..3 {
        first.tokens.rotate().await.unwrap();
    }
    sleep(SECOND).await;
    store.state().values.clear();
    sleep(SECOND * 10).await;

    let second = Replica::new(&model, &store);
    assert_eq!(token(&second).await, "token-3");
    assert_eq!((model.requests(), second.tokens.status().quota_used()), (3, 3));
}

#[tokio::test(start_paused = true)]
async fn a_newcomer_on_an_emptied_store_costs_one_token_and_no_count() {
    let (model, store, first) = world();
    for _ in 0..3 {
        first.tokens.rotate().await.unwrap();
    }
    sleep(SECOND).await;
    store.state().values.clear();
    let second = Replica::new(&model, &store);
    assert_eq!(token(&second).await, "token-4");

    assert!(model.succeeds(&first.tokens).await);
    assert_eq!(
        (model.requests(), second.tokens.stored_status().await.unwrap().quota_used()),
        (4, 4)
    );
}

#[tokio::test(start_paused = true)]
async fn a_store_that_goes_back_in_time_is_brought_forward() {
    let (model, store, first) = world();
    token(&first).await;
    let old = store.state().values.clone();
    first.tokens.rotate().await.unwrap();
    store.state().values = old;
    sleep(SECOND * 11).await;

    let second = Replica::new(&model, &store);
    assert_eq!(
        (token(&second).await.as_str(), second.tokens.status().quota_used()),
        ("token-2", 2)
    );
}

#[tokio::test(start_paused = true)]
async fn a_dead_holder_is_taken_over_within_twenty_seconds() {
    logs::start();
    let (model, store, holder) = world();
    assert!(timeout(ms(30), holder.tokens.token()).await.is_err());
    holder.kill();

    let fleet = [(); 5].map(|()| Replica::new(&model, &store));
    let start = Instant::now();
    assert_eq!(join_all(fleet.iter().map(token)).await, ["token-2"; 5]);
    assert!((SECOND * 15..SECOND * 20).contains(&start.elapsed()));
    assert_eq!(logs::warnings("taking over").len(), 1);
}

#[tokio::test(start_paused = true)]
async fn an_idle_replica_that_sees_a_lease_late_still_takes_over_within_twenty_seconds() {
    for since_its_last_look in 0..10 {
        let (model, store, holder) = world();
        let idle = Replica::new(&model, &store);
        token(&idle).await;
        sleep(SECOND * since_its_last_look + ms(100)).await;
        assert!(timeout(ms(30), holder.tokens.rotate()).await.is_err());
        holder.kill();

        sleep(SECOND * 14).await;
        assert_eq!(idle.tokens.status().state(), State::Refreshing);
        sleep(SECOND * 6).await;
        assert_eq!(idle.tokens.status().state(), State::Ready, "{since_its_last_look}");
    }
}

/// How long the store works, and how long it then fails, over and over.
const BLIPS: [(u64, u64); 6] =
    [(9000, 1000), (4000, 1000), (2000, 1000), (8000, 2000), (1900, 100), (12_000, 3000)];

fn blipping(store: &ModelStore, up: Duration, down: Duration) -> Background {
    let store = store.clone();
    background(async move {
        loop {
            sleep(up).await;
            store.set(Health::Down);
            sleep(down).await;
            store.set(Health::Up);
        }
    })
}

#[tokio::test(start_paused = true)]
async fn a_dead_holder_is_taken_over_although_the_store_keeps_dropping_out() {
    for (up, down) in BLIPS {
        let (model, store, holder) = world();
        assert!(timeout(ms(30), holder.tokens.token()).await.is_err());
        holder.kill();

        let _blips = blipping(&store, ms(up), ms(down));
        let other = Replica::new(&model, &store).tokens;
        let recovery = timeout(SECOND * 45, model.recovery(&other, SECOND)).await;
        assert_eq!((recovery.is_ok(), model.requests()), (true, 2), "{up} ms up, {down} ms down");
    }
}

#[tokio::test(start_paused = true)]
async fn a_live_holder_keeps_its_lease_although_the_store_keeps_dropping_out() {
    for (up, down) in BLIPS {
        // In some of these, the store is down each time that a renewal is due.
        for offset in (0..up).step_by(300) {
            let (model, store, holder) = world();
            model.state().reply_delay = SECOND * 55;
            let _blips = blipping(&store, ms(up), ms(down));
            sleep(ms(offset)).await;
            assert!(timeout(ms(30), holder.tokens.token()).await.is_err());

            model.recovery(&Replica::new(&model, &store).tokens, SECOND).await;
            assert_eq!(model.requests(), 1, "{up} ms up, {down} ms down, from {offset} ms");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn wherever_a_holder_stalls_the_fleet_settles_with_two_extra_requests() {
    for stall_at in 0..50 {
        let (model, store, holder) = world();
        let other = Replica::new(&model, &store);
        let _ = timeout(ms(stall_at), holder.tokens.token()).await;
        holder.pause(SECOND * 40);
        assert!(timeout(SECOND * 20, model.succeeds(&other.tokens)).await.unwrap());

        sleep(MINUTE).await;
        assert!(model.succeeds(&holder.tokens).await && model.succeeds(&other.tokens).await);
        sleep(MINUTE).await;
        assert_eq!(token(&holder).await, token(&other).await);
        assert!(model.requests() <= 1 + 2, "stalled at {stall_at} ms");
    }
}

#[tokio::test(start_paused = true)]
async fn a_damaged_record_is_reported_and_replaced() {
    logs::start();
    let (model, store, first) = world();
    token(&first).await;
    first.kill();
    store.state().values.values_mut().for_each(|bytes| bytes.truncate(40));

    assert_eq!(token(&Replica::new(&model, &store)).await, "token-2");
    assert_eq!(token(&Replica::new(&model, &store)).await, "token-2");
    assert_eq!(logs::warnings("damaged").len(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_record_from_a_newer_release_is_refused_and_left_alone() {
    let (model, store, first) = world();
    token(&first).await;
    store.state().values.values_mut().for_each(|bytes| bytes["clear-auth".len()] = 2);
    let newer = store.state().values.clone();

    let error = Replica::new(&model, &store).tokens.token().await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Store);
    assert!(error.to_string().contains("format version 2"), "{error}");
    sleep(DAY / 12).await;
    assert_eq!((model.requests(), &store.state().values), (1, &newer));
}

#[tokio::test(start_paused = true)]
async fn the_store_shows_neither_secret_nor_token() {
    let (_, store, replica) = world();
    token(&replica).await;
    let values = store.state().values.clone();
    let [(key, value)] = Vec::from_iter(values).try_into().unwrap();
    let stored = key + &String::from_utf8_lossy(&value);
    assert!(!stored.contains("token-1") && !stored.contains("s3cr3t"));
}

#[tokio::test(start_paused = true)]
async fn jobs_that_are_shorter_than_a_lease_still_get_past_an_orphaned_one() {
    let (model, store, holder) = world();
    assert!(timeout(ms(30), holder.tokens.token()).await.is_err());
    holder.kill();

    sleep(MINUTE).await;
    let job = Replica::new(&model, &store);
    assert_eq!(timeout(SECOND * 2, token(&job)).await.unwrap(), "token-2");
}

#[tokio::test(start_paused = true)]
async fn a_store_that_refuses_every_swap_is_an_error_and_no_busy_loop() {
    let (model, store, replica) = world();
    store.set(Health::NeverSwapping);
    assert_eq!(replica.tokens.token().await.unwrap_err().kind(), ErrorKind::Store);
    sleep(MINUTE).await;
    assert!(store.state().operations < 100);
    assert_eq!(model.requests(), 0);
}

#[tokio::test(start_paused = true)]
async fn jobs_that_call_only_a_refusing_route_leave_a_healthy_apps_token_alone() {
    let (model, store, app) = world();
    let resident = Replica::new(&model, &store);
    let healthy = async {
        loop {
            assert!(model.succeeds(&app.tokens).await);
            sleep(SECOND * 2).await;
        }
    };
    let jobs = async {
        for _ in 0..6 * 60 {
            sleep(MINUTE).await;
            for replica in [&Replica::new(&model, &store), &resident] {
                assert_eq!(model.call(&replica.tokens, "/bad").await.unwrap().status(), 401);
            }
        }
    };
    tokio::select!(biased; () = jobs => {}, () = healthy => {});
    // Seven on schedule, and at most one more each hour.
    assert!(model.requests() <= 7 + 7, "{}", model.requests());

    model.revoke();
    assert!(timeout(SECOND * 5, model.succeeds(&app.tokens)).await.unwrap());
}
