//! Spells in which Clear refuses every call, and what they leave behind.

use std::time::Duration;

use clear_auth::TokenManager;
use futures_util::future::join_all;
use tokio::time::{Instant, sleep, timeout};

use crate::support::{
    HOUR, MINUTE, SECOND,
    background::background,
    letters,
    model::{Fault, Model},
    ms,
    replica::Replica,
    store::ModelStore,
};

struct Fleet {
    model: Model,
    store: ModelStore,
    replicas: Vec<TokenManager>,
    /// The routes are this many paths in this folder.
    routes: u32,
    folder: &'static str,
    calls: u32,
}

impl Fleet {
    async fn established(replicas: usize, routes: u32) -> Self {
        let model = Model::lasting(None);
        let store = ModelStore::new(&model);
        let replicas = (0..replicas).map(|_| Replica::new(&model, &store).tokens).collect();
        let mut fleet = Self { model, store, replicas, routes, folder: "invoice", calls: 0 };
        fleet.assert_clean(SECOND * 80).await;
        fleet
    }

    /// One call on each replica, on the next route. Says whether they all succeeded.
    async fn call(&mut self) -> bool {
        self.calls += 1;
        let calls = (self.calls..).zip(&self.replicas).map(async |(number, tokens)| {
            let path = format!("/{}/{}", self.folder, letters(number % self.routes));
            self.model.call(tokens, &path).await.unwrap().status() == 200
        });
        let succeeded = join_all(calls).await.into_iter().all(|succeeded| succeeded);
        sleep(ms(500)).await;
        succeeded
    }

    async fn assert_clean(&mut self, length: Duration) {
        let start = Instant::now();
        while start.elapsed() < length {
            assert!(self.call().await, "{:?} in: {:?}", start.elapsed(), self.replicas[0].status());
        }
    }

    async fn suffer(&mut self, length: Duration) {
        self.model.state().refuses_everything = true;
        let start = Instant::now();
        while start.elapsed() < length {
            assert!(!self.call().await);
        }
        self.model.state().refuses_everything = false;
    }

    async fn recovery(&mut self) -> Duration {
        let start = Instant::now();
        while !self.call().await {
            assert!(start.elapsed() < HOUR);
        }
        start.elapsed()
    }

    async fn assert_mends_a_revocation(&mut self) {
        self.model.revoke();
        assert_eq!(timeout(SECOND * 5, self.call()).await, Ok(true));
    }
}

/// Replicas, routes and the incident's length. The crate remembers fewer routes than the last number.
fn cases() -> impl Iterator<Item = (usize, u32, Duration)> {
    let fleets =
        [1, 3].into_iter().flat_map(|replicas| [1, 6, 20, 200].map(|routes| (replicas, routes)));
    fleets.flat_map(|(replicas, routes)| {
        [2, 30, 155, 300].map(|seconds| (replicas, routes, SECOND * seconds))
    })
}

#[tokio::test(start_paused = true)]
async fn an_incident_that_the_token_survives_costs_five_tokens_at_most_and_leaves_no_trace() {
    for case @ (replicas, routes, length) in cases() {
        for calm in [MINUTE].into_iter().chain((length == SECOND * 30).then_some(MINUTE * 13)) {
            println!("{case:?}, {calm:?}");
            let mut fleet = Fleet::established(replicas, routes).await;
            fleet.suffer(length).await;
            fleet.assert_clean(calm).await;
            assert!(fleet.model.requests() - 1 <= 5, "{:?}", fleet.model.gaps());
            fleet.assert_mends_a_revocation().await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_token_that_died_in_an_incident_is_replaced_within_as_long_again() {
    for case @ (replicas, routes, length) in cases() {
        println!("{case:?}");
        let mut fleet = Fleet::established(replicas, routes).await;
        fleet.suffer(length).await;
        fleet.model.revoke();
        assert!(fleet.recovery().await <= length + SECOND * 10);
        fleet.assert_clean(MINUTE).await;
        assert!(fleet.model.requests() - 1 <= 6, "{:?}", fleet.model.gaps());
        fleet.assert_mends_a_revocation().await;
    }
}

#[tokio::test(start_paused = true)]
async fn after_hours_of_refusals_service_returns_within_eight_minutes_and_with_no_trace() {
    for (replicas, routes) in [(1, 1), (3, 20)] {
        let mut fleet = Fleet::established(replicas, routes).await;
        fleet.suffer(HOUR * 2).await;
        fleet.model.revoke();
        assert!(fleet.recovery().await <= MINUTE * 8);
        assert!(fleet.model.requests() <= 1 + 7 + 15, "{:?}", fleet.model.gaps());
        fleet.assert_clean(MINUTE).await;
        fleet.assert_mends_a_revocation().await;
    }
}

#[tokio::test(start_paused = true)]
async fn incidents_do_not_add_up() {
    for routes in [1, 6] {
        let mut fleet = Fleet::established(1, routes).await;
        for _ in 0..6 {
            fleet.suffer(SECOND * 25).await;
            fleet.assert_clean(MINUTE * 5).await;
        }
        fleet.assert_mends_a_revocation().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_replica_that_is_restarted_in_an_incident_carries_on_its_back_off() {
    let mut fleet = Fleet::established(1, 20).await;
    fleet.suffer(SECOND * 20).await;
    fleet.replicas = vec![Replica::new(&fleet.model, &fleet.store).tokens];
    fleet.suffer(SECOND * 60).await;
    fleet.model.revoke();
    assert!(fleet.recovery().await <= SECOND * 90);
    assert_eq!(fleet.model.requests(), 1 + 5);
    fleet.assert_clean(MINUTE).await;
    fleet.assert_mends_a_revocation().await;
}

#[tokio::test(start_paused = true)]
async fn the_same_holds_on_routes_that_have_never_worked() {
    for (replicas, routes, length) in cases().filter(|(replicas, ..)| *replicas == 1) {
        for is_established in [false, true] {
            println!("{routes}, {length:?}, {is_established}");
            let mut fleet = Fleet::established(replicas * usize::from(is_established), 1).await;
            if !is_established {
                fleet.replicas.push(Replica::new(&fleet.model, &fleet.store).tokens);
            }
            (fleet.folder, fleet.routes) = ("waybill", routes);
            fleet.suffer(length).await;
            fleet.model.revoke();
            assert!(fleet.recovery().await <= length + SECOND * 10);
            fleet.assert_clean(MINUTE).await;
            assert!(fleet.model.requests() - 1 <= 6, "{:?}", fleet.model.gaps());
            fleet.assert_mends_a_revocation().await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn short_jobs_that_shut_down_hold_no_incident_against_their_route() {
    let model = Model::lasting(None);
    let store = ModelStore::new(&model);
    let job = async || {
        let job = Replica::new(&model, &store);
        let succeeded = model.succeeds(&job.tokens).await;
        job.tokens.shutdown().await.unwrap();
        job.kill();
        sleep(SECOND).await;
        succeeded
    };
    model.state().refuses_everything = true;
    for _ in 0..200 {
        assert!(!job().await);
    }
    model.state().refuses_everything = false;
    assert!(job().await);
    assert_eq!(model.requests(), 1 + 5);
    model.revoke();
    assert!(job().await);
}

#[tokio::test(start_paused = true)]
async fn a_route_that_always_refuses_changes_nothing() {
    let mut fleet = Fleet::established(1, 6).await;
    let (model, tokens) = (fleet.model.clone(), fleet.replicas[0].clone());
    let _refused = background(async move {
        loop {
            model.call(&tokens, "/bad").await.unwrap();
            sleep(ms(100)).await;
        }
    });
    fleet.assert_clean(MINUTE).await;
    let before = fleet.model.requests();
    fleet.suffer(MINUTE * 5).await;
    fleet.model.revoke();
    assert!(fleet.recovery().await <= MINUTE * 5);
    fleet.assert_clean(MINUTE).await;
    assert_eq!(fleet.model.requests() - before, 6);
    fleet.assert_mends_a_revocation().await;
}

#[tokio::test(start_paused = true)]
async fn nor_does_a_token_endpoint_that_fails_too() {
    for fault in [
        Fault::ServerError,
        Fault::Denied("CLI-SEC-002"),
        Fault::Gateway(401, ""),
        Fault::Unreachable,
    ] {
        for (replicas, routes, length) in cases().filter(|(_, routes, _)| *routes == 6) {
            println!("{fault:?}, {replicas}, {routes}, {length:?}");
            let mut fleet = Fleet::established(replicas, routes).await;
            fleet.model.set_fault(Some(fault));
            fleet.suffer(length).await;
            fleet.model.set_fault(None);
            fleet.assert_clean(MINUTE).await;
            fleet.assert_mends_a_revocation().await;
        }
    }
}
