//! Faults that come from where one replica runs or how it is set up.

use clear_auth::{ErrorKind, State};
use futures_util::future::join_all;
use tokio::time::{Instant, sleep};

use crate::support::{
    DAY, HOUR, MINUTE, SECOND,
    model::{Fault, Model},
    ms,
    replica::Replica,
    store::ModelStore,
};

const OWN_FAULTS: [Fault; 9] = [
    Fault::Denied("CLI-SEC-003"),
    Fault::Denied("CLI-SEC-001"),
    Fault::Unreachable,
    Fault::Lost,
    Fault::Html,
    Fault::Gateway(403, "<h1>Blocked</h1>"),
    Fault::Gateway(407, ""),
    Fault::Gateway(429, "<h1>Slow down</h1>"),
    Fault::Gateway(502, ""),
];

fn world() -> (Model, ModelStore) {
    let model = Model::lasting(None);
    let store = ModelStore::new(&model);
    (model, store)
}

#[tokio::test(start_paused = true)]
async fn the_one_good_replica_of_six_gets_a_token_within_five_seconds_and_all_use_it() {
    for fault in OWN_FAULTS {
        for head_start in [ms(0), ms(30), SECOND * 10, MINUTE * 12] {
            let (model, store) = world();
            let bad = [(); 5].map(|()| Replica::failing(fault, &model, &store).tokens);
            let good = Replica::new(&model, &store).tokens;
            let others = join_all(bad.iter().map(|tokens| model.recovery(tokens, SECOND)));
            let own = async {
                sleep(head_start).await;
                let start = Instant::now();
                good.token()
                    .await
                    .unwrap_or_else(|error| panic!("{fault:?} {head_start:?}: {error}"));
                start.elapsed()
            };
            let (others, own) = tokio::join!(others, own);
            assert!(own < SECOND * 5, "{fault:?} {head_start:?}: {own:?}");
            let limit = head_start + own + SECOND * 3;
            assert!(others.iter().all(|wait| *wait < limit), "{fault:?}: {others:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn an_operators_failed_rotations_leave_the_app_healthy_and_able_to_mend() {
    for fault in OWN_FAULTS {
        let (model, store) = world();
        let app = Replica::new(&model, &store).tokens;
        assert!(model.succeeds(&app).await);
        for _ in 0..6 {
            let operator = Replica::failing(fault, &model, &store);
            operator.tokens.rotate().await.unwrap_err();
            operator.kill();
            sleep(SECOND * 11).await;
            assert_eq!(app.status().state(), State::Ready, "{fault:?}");
        }
        model.revoke();
        let start = Instant::now();
        assert!(model.succeeds(&app).await, "{fault:?}");
        assert!(start.elapsed() < SECOND * 5, "{fault:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_bad_replica_in_a_restart_loop_neither_passes_the_quota_nor_starves_a_good_one() {
    let (model, store) = world();
    model.state().lifetime = Some(HOUR);
    let app = Replica::new(&model, &store).tokens;
    assert!(model.succeeds(&app).await);
    let restarts = async {
        loop {
            let bad = Replica::failing(Fault::Denied("CLI-SEC-003"), &model, &store);
            let _ = bad.tokens.rotate().await;
            bad.kill();
            sleep(SECOND * 20).await;
        }
    };
    let calls = async {
        for minute in 1..=25 * 60 {
            if minute % 47 == 0 {
                model.revoke();
            }
            let start = Instant::now();
            assert!(model.succeeds(&app).await, "minute {minute}: {:?}", app.status());
            assert!(start.elapsed() < SECOND * 5);
            sleep(MINUTE).await;
        }
    };
    tokio::select! { () = restarts => {}, () = calls => {} }
    assert!((100..=288).contains(&model.peak(DAY)), "{}", model.peak(DAY));
}

#[tokio::test(start_paused = true)]
async fn retries_from_a_bad_host_leave_a_request_for_a_replica_that_has_got_a_token() {
    let (model, store) = world();
    let app = Replica::new(&model, &store).tokens;
    assert!(model.succeeds(&app).await);
    for _ in 0..20 {
        let operator = Replica::failing(Fault::Denied("CLI-SEC-003"), &model, &store);
        operator.tokens.retry_now().await.unwrap();
        operator.tokens.rotate().await.unwrap_err();
        operator.kill();
    }
    model.revoke();
    assert!(model.recovery(&app, SECOND).await < SECOND * 5);
}

#[tokio::test(start_paused = true)]
async fn jobs_in_a_loop_do_not_spend_the_burst_on_a_brief_fault() {
    let faults = [Fault::Gateway(502, "<h1>Bad Gateway</h1>"), Fault::Lost, Fault::ServerError];
    for fault in faults {
        let (model, store) = world();
        let job = async || {
            let replica = Replica::new(&model, &store);
            let succeeded = replica.tokens.token().await.is_ok();
            replica.kill();
            sleep(ms(100)).await;
            succeeded
        };
        model.set_fault(Some(fault));
        let start = Instant::now();
        while start.elapsed() < SECOND * 30 {
            assert!(!job().await);
        }
        model.set_fault(None);
        while !job().await {}
        assert!(start.elapsed() < SECOND * 90, "{fault:?}: {:?}", start.elapsed());
    }
}

#[tokio::test(start_paused = true)]
async fn a_429_that_is_no_web_page_holds_the_fleet_back() {
    for body in ["", "Too Many Requests", r#"{"message":"Slow down"}"#] {
        let (model, store) = world();
        model.set_fault(Some(Fault::Gateway(429, body)));
        for _ in 0..3 {
            let error = Replica::new(&model, &store).tokens.token().await.unwrap_err();
            assert_eq!((error.kind(), model.requests()), (ErrorKind::Quota, 1), "{body}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_replica_that_cannot_replace_a_dead_token_has_an_idle_one_do_it() {
    let (model, store) = world();
    let idle = Replica::new(&model, &store).tokens;
    let busy = Replica::failing(Fault::Denied("CLI-SEC-003"), &model, &store).tokens;
    idle.token().await.unwrap();
    assert!(model.succeeds(&busy).await);
    model.revoke();
    assert!(model.recovery(&busy, SECOND).await < SECOND * 13);
    assert_eq!((model.requests(), busy.status().state()), (3, State::Ready));
}

#[tokio::test(start_paused = true)]
async fn an_error_from_the_store_says_so_and_when() {
    let (model, store) = world();
    model.set_fault(Some(Fault::Denied("CLI-SEC-002")));
    let own = Replica::new(&model, &store).tokens.token().await.unwrap_err();
    assert!(!own.to_string().contains("token store"), "{own}");

    sleep(SECOND * 10).await;
    let read = Replica::new(&model, &store).tokens.token().await.unwrap_err();
    assert_eq!((read.kind(), model.requests()), (ErrorKind::SecretRejected, 1));
    let origin = "read from the token store, from 2024-10-04T00:00:00";
    assert!(read.to_string().starts_with(origin), "{read}");
}
