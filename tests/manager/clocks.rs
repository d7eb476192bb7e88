//! Clocks that are wrong, that jump and that stop.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use clear_auth::{ErrorKind, Quota, TokenManager};
use tokio::time::sleep;

use crate::support::{
    DAY, HOUR, MINUTE, SECOND,
    model::{Fault, Model},
    store::ModelStore,
};

#[tokio::test(start_paused = true)]
async fn a_local_clock_that_is_hours_off_changes_nothing() {
    for ahead in [true, false] {
        let model = Model::new();
        let clock = model.clone();
        let wrong = move || if ahead { clock.now() + HOUR * 9 } else { clock.now() - HOUR * 9 };
        let tokens = model.builder().wall_clock(wrong).build().unwrap();
        tokens.token().await.unwrap();

        sleep(DAY - MINUTE).await;
        assert!(model.gaps().iter().all(|gap| gap.abs_diff(MINUTE * 55) < SECOND * 2));
        assert_eq!((model.requests(), tokens.status().quota_used()), (27, 27));
        sleep(MINUTE * 2).await;
        assert_eq!(tokens.status().quota_used(), 0);
    }
}

#[tokio::test(start_paused = true)]
async fn without_a_date_header_the_local_clock_serves() {
    let model = Model::new();
    model.state().sends_date = false;
    let tokens = model.manager();
    tokens.token().await.unwrap();
    sleep(HOUR).await;
    assert_eq!(model.gaps()[0].as_secs(), 55 * 60);
}

#[tokio::test(start_paused = true)]
async fn a_suspend_is_noticed_within_a_minute_or_at_the_first_401() {
    for (shared, traffic) in [(false, false), (false, true), (true, false), (true, true)] {
        let model = Model::new();
        let builder = model.builder();
        let builder = if shared { builder.store(ModelStore::new(&model)) } else { builder };
        let tokens = builder.build().unwrap();
        tokens.token().await.unwrap();
        sleep(SECOND).await;

        model.state().suspended += HOUR * 8;
        assert!(!traffic || model.succeeds(&tokens).await);
        sleep(MINUTE).await;
        assert_eq!(model.requests(), 2);
        sleep(MINUTE * 50).await;
        assert!(model.succeeds(&tokens).await);
        assert_eq!(model.requests(), 2);
    }
}

#[tokio::test(start_paused = true)]
async fn a_jump_of_the_wall_clock_costs_at_most_one_request() {
    for (forward, expected) in [(true, 2), (false, 1)] {
        let (model, jumped) = (Model::new(), Arc::new(AtomicBool::new(false)));
        let (clock, has_jumped) = (model.clone(), jumped.clone());
        let wall = move || match (has_jumped.load(Relaxed), forward) {
            (false, _) => clock.now(),
            (true, true) => clock.now() + DAY * 3,
            (true, false) => clock.now() - DAY * 3,
        };
        let tokens = model.builder().wall_clock(wall).build().unwrap();
        tokens.token().await.unwrap();

        jumped.store(true, Relaxed);
        sleep(MINUTE * 50).await;
        assert_eq!((model.requests(), tokens.status().quota_used() as usize), (expected, expected));
        sleep(MINUTE * 10).await;
        assert!(model.succeeds(&tokens).await);
        assert_eq!((model.requests(), model.state().calls_refused), (expected + 1, 0));
    }
}

#[tokio::test(start_paused = true)]
async fn a_back_off_does_not_outlive_the_wrong_clock_that_set_it() {
    let (model, fast) = (Model::new(), Arc::new(AtomicBool::new(false)));
    let (clock, is_fast) = (model.clone(), fast.clone());
    let wall = move || clock.now() + HOUR * 5 * is_fast.load(Relaxed).into();
    let tokens = model.builder().wall_clock(wall).build().unwrap();
    tokens.token().await.unwrap();

    fast.store(true, Relaxed);
    model.set_fault(Some(Fault::Unreachable));
    sleep(MINUTE * 2).await;
    fast.store(false, Relaxed);
    model.set_fault(None);
    model.revoke();
    assert!(model.recovery(&tokens, SECOND).await < MINUTE);
}

#[tokio::test(start_paused = true)]
async fn nor_does_it_hide_a_later_one() {
    let (model, fast) = (Model::lasting(None), Arc::new(AtomicBool::new(false)));
    let (clock, is_fast) = (model.clone(), fast.clone());
    let wall = move || clock.now() + DAY * is_fast.load(Relaxed).into();
    let tokens = model.builder().wall_clock(wall).build().unwrap();
    tokens.token().await.unwrap();

    fast.store(true, Relaxed);
    model.state().next_faults.push_back(Fault::ServerError);
    tokens.rotate().await.unwrap_err();
    fast.store(false, Relaxed);
    model.state().next_faults.push_back(Fault::Unreachable);
    for _ in 0..2 {
        assert_eq!(tokens.rotate().await.unwrap_err().kind(), ErrorKind::Transport);
    }
}

#[tokio::test(start_paused = true)]
async fn the_date_on_an_error_page_is_not_taken_for_clears() {
    for fault in [Fault::ServerError, Fault::Html] {
        let model = Model::new();
        let tokens = model.manager();
        tokens.token().await.unwrap();
        model.set_fault(Some(fault));
        model.state().date_ahead = DAY;
        sleep(MINUTE * 57).await;
        assert!(model.succeeds(&tokens).await);
        assert_eq!(tokens.status().quota_used() as usize, model.requests());
    }
}

/// Asks for a new token each second, for long enough to spend a burst.
async fn spend_burst(tokens: &TokenManager) {
    for _ in 0..2 * 60 {
        let _ = tokens.rotate().await;
        sleep(SECOND).await;
    }
}

/// Spends a burst of three just after a suspend, on requests whose replies tell no time.
async fn spend_burst_after_a_suspend(model: &Model, tokens: &TokenManager) {
    tokens.token().await.unwrap();
    sleep(HOUR).await;
    model.state().suspended += HOUR * 8;
    model.set_fault(Some(Fault::ServerError));
    spend_burst(tokens).await;
    model.set_fault(None);
    assert_eq!(model.requests(), 1 + 3);
}

#[tokio::test(start_paused = true)]
async fn a_suspend_does_not_pay_for_requests_that_came_after_it() {
    for wall_clock_stops in [false, true] {
        let model = Model::lasting(None);
        let clock = model.clone();
        let wall = move || clock.now() - clock.state().suspended * wall_clock_stops.into();
        let tokens = model.builder().quota(Quota::per_hour(10)).wall_clock(wall).build().unwrap();
        spend_burst_after_a_suspend(&model, &tokens).await;

        for _ in 0..30 {
            spend_burst(&tokens).await;
        }
        assert_eq!(model.peak(HOUR), 3 + 6);
    }
}

#[tokio::test(start_paused = true)]
async fn a_replica_that_was_not_suspended_sees_what_one_that_was_has_spent() {
    let model = Model::lasting(None);
    let builder = model.builder().quota(Quota::per_hour(10)).store(ModelStore::new(&model));
    spend_burst_after_a_suspend(&model, &builder.clone().build().unwrap()).await;

    let newcomer = builder.build().unwrap();
    spend_burst(&newcomer).await;
    assert_eq!(model.requests(), 1 + 3);
    sleep(MINUTE * 5).await;
    newcomer.rotate().await.unwrap();
}
