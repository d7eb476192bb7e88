//! What short jobs and broken replicas can and cannot do to an established replica.

use std::time::Duration;

use clear_auth::{ErrorKind, State, TokenManager};
use tokio::time::{sleep, timeout};

use crate::support::{
    DAY, MINUTE, SECOND,
    background::{Background, background},
    letters,
    model::{Fault, Model},
    ms,
    replica::Replica,
    store::ModelStore,
};

struct Fleet {
    model: Model,
    store: ModelStore,
    app: TokenManager,
    _traffic: Background,
}

impl Fleet {
    /// An app whose calls on `path` have been succeeding for two minutes, and must go on doing so.
    async fn calling(path: &'static str, interval: Duration) -> Self {
        let model = Model::lasting(None);
        let store = ModelStore::new(&model);
        let app = Replica::new(&model, &store).tokens;
        let (clear, tokens) = (model.clone(), app.clone());
        let _traffic = background(async move {
            loop {
                let response = timeout(SECOND * 5, clear.call(&tokens, path)).await;
                assert_eq!(response.unwrap().unwrap().status(), 200);
                sleep(interval).await;
            }
        });
        sleep(MINUTE * 2 + interval).await;
        Self { model, store, app, _traffic }
    }

    /// Runs a process that exits as soon as it has made these calls. Gives their statuses.
    async fn job(&self, paths: &[&str]) -> Vec<u16> {
        let (job, mut statuses) = (Replica::new(&self.model, &self.store), Vec::new());
        for path in paths {
            statuses.push(self.model.call(&job.tokens, path).await.unwrap().status().as_u16());
        }
        job.kill();
        statuses
    }

    fn good_tokens_replaced(&self) -> usize {
        self.model.state().good_tokens_replaced.len()
    }

    async fn assert_recovers(&self) {
        self.model.revoke();
        // Mostly on a route that it has not called before, which is the weaker evidence.
        assert!(timeout(SECOND * 5, self.model.succeeds(&self.app)).await.unwrap());
    }
}

#[tokio::test(start_paused = true)]
async fn fourteen_runs_of_a_job_with_a_refusing_route_cost_one_token() {
    for pause in [ms(0), SECOND * 5, MINUTE * 3] {
        let fleet = Fleet::calling("/invoice", SECOND).await;
        for _ in 0..14 {
            assert_eq!(fleet.job(&["/invoice", "/bad"]).await, [200, 401]);
            sleep(pause).await;
        }
        assert_eq!(fleet.good_tokens_replaced(), 1, "{pause:?}");
        fleet.assert_recovers().await;
    }
}

#[tokio::test(start_paused = true)]
async fn jobs_whose_refusing_route_is_new_each_time_cost_three_tokens_and_then_one_an_hour() {
    let fleet = Fleet::calling("/invoice", MINUTE * 5).await;
    for run in 0..6 * 60 - 10 {
        fleet.job(&[&format!("/bad/{}", letters(run))]).await;
        sleep(MINUTE).await;
    }
    assert_eq!(fleet.good_tokens_replaced(), 3 + 5);
    fleet.assert_recovers().await;
}

#[tokio::test(start_paused = true)]
async fn a_replica_whose_calls_all_get_401_has_the_token_replaced_once_an_hour_at_most() {
    let fleet = Fleet::calling("/invoice", SECOND * 10).await;
    let blocked = Replica::failing(Fault::Denied("CLI-SEC-003"), &fleet.model, &fleet.store);
    for _ in 0..6 * 60 - 10 {
        assert_eq!(fleet.model.call(&blocked.tokens, "/bad").await.unwrap().status(), 401);
        sleep(MINUTE).await;
    }
    assert!(fleet.good_tokens_replaced() <= 3 + 5, "{}", fleet.good_tokens_replaced());
    fleet.assert_recovers().await;
}

#[tokio::test(start_paused = true)]
async fn forty_routes_that_refuse_now_and_then_share_the_fleets_count() {
    let fleet = Fleet::calling("/invoice", SECOND * 2).await;
    for round in 0..30 {
        for route in 0..40 {
            let path = format!("/report/{}", letters(route));
            fleet.model.state().withdrawn_route = (round % 2 == 1).then_some("/report");
            let recovers = async {
                // In time for a retry to succeed, so that a guess would look right.
                sleep(ms(50)).await;
                fleet.model.state().withdrawn_route = None;
            };
            tokio::join!(fleet.model.call(&fleet.app, &path), recovers).0.unwrap();
            sleep(SECOND * 5).await;
        }
    }
    assert!(fleet.good_tokens_replaced() <= 6 + 2, "{}", fleet.good_tokens_replaced());
}

#[tokio::test(start_paused = true)]
async fn a_route_that_stops_for_twenty_minutes_at_a_time_costs_about_a_token_an_hour() {
    let fleet = Fleet::calling("/invoice", SECOND * 30).await;
    for minute in 0..12 * 60 {
        fleet.model.state().withdrawn_route = (minute % 25 >= 5).then_some("/report");
        fleet.model.call(&fleet.app, "/report").await.unwrap();
        sleep(MINUTE).await;
    }
    assert!(fleet.good_tokens_replaced() <= 12 + 6, "{}", fleet.good_tokens_replaced());
}

#[tokio::test(start_paused = true)]
async fn an_app_that_would_never_see_a_revocation_does_not_hold_up_the_jobs() {
    let fleet = Fleet::calling("/open", SECOND * 5).await;
    let run_refused_jobs = async |minutes| {
        for _ in 0..minutes / 10 {
            fleet.job(&["/bad"]).await;
            sleep(MINUTE * 10).await;
        }
    };
    run_refused_jobs(6 * 60).await;
    fleet.model.revoke();
    assert_eq!(fleet.job(&["/invoice"]).await, [200]);

    // That job exited before it could record that its guess was right, so a second one must wait.
    sleep(MINUTE).await;
    fleet.model.revoke();
    let mut minutes = 0;
    while fleet.job(&["/invoice"]).await != [200] {
        run_refused_jobs(10).await;
        minutes += 10;
    }
    assert!(minutes <= 120, "{minutes}");
}

#[tokio::test(start_paused = true)]
async fn rotating_in_a_loop_leaves_the_established_replica_its_reserve() {
    let fleet = Fleet::calling("/invoice/1", MINUTE).await;
    let operator = Replica::new(&fleet.model, &fleet.store).tokens;
    while operator.rotate().await.is_ok() {}
    assert_eq!(fleet.model.requests(), 9);
    sleep(SECOND * 11).await;
    fleet.assert_recovers().await;
}

#[tokio::test(start_paused = true)]
async fn a_replica_that_may_hang_lets_the_established_one_ask_first() {
    let fleet = Fleet::calling("/invoice", MINUTE).await;
    let hanging = Replica::failing(Fault::Hang, &fleet.model, &fleet.store).tokens;
    assert!(fleet.model.succeeds(&hanging).await);
    fleet.model.revoke();
    let app = async {
        sleep(ms(200)).await;
        fleet.model.succeeds(&fleet.app).await
    };
    assert_eq!(tokio::join!(fleet.model.succeeds(&hanging), app), (true, true));
    assert_eq!(fleet.model.requests(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_lost_reply_is_forgotten_once_another_replica_has_got_the_token() {
    let model = Model::lasting(None);
    let store = ModelStore::new(&model);
    let [unlucky, other] = [(); 2].map(|()| Replica::new(&model, &store).tokens);
    unlucky.token().await.unwrap();
    model.state().next_faults.push_back(Fault::Lost);
    unlucky.rotate().await.unwrap_err();
    assert!(model.succeeds(&other).await);
    sleep(DAY / 12).await;

    // It has the whole burst again, and then gets the budget's error and not the old one.
    for _ in 0..12 {
        unlucky.rotate().await.unwrap();
    }
    assert_eq!(unlucky.rotate().await.unwrap_err().kind(), ErrorKind::Quota);
    assert_eq!(other.status().state(), State::Ready);
}
