//! What the status, the callers and `retry_now` make of a token that Clear refuses.

use std::time::Duration;

use clear_auth::{Error, ErrorKind, State, Status, TokenManager};
use tokio::time::{Instant, sleep};

use crate::support::{
    HOUR, MINUTE, SECOND, logs,
    model::{Fault, Model},
    ms,
    replica::Replica,
    store::{Health, ModelStore},
};

struct App {
    model: Model,
    store: ModelStore,
    tokens: TokenManager,
}

impl App {
    fn new() -> Self {
        let model = Model::lasting(None);
        let store = ModelStore::new(&model);
        Self { tokens: Replica::new(&model, &store).tokens, model, store }
    }

    async fn established() -> Self {
        let app = Self::new();
        assert!(app.call_for("/invoice", MINUTE * 2).await.is_empty());
        app
    }

    /// Gives the reason for a 401, once the worker has heard of the response.
    async fn call(&self, path: &str) -> Option<Error> {
        let response = self.model.call(&self.tokens, path).await.unwrap();
        sleep(ms(100)).await;
        (response.status() != 200).then(|| response.extensions().get::<Error>().unwrap().clone())
    }

    async fn call_for(&self, path: &str, length: Duration) -> Vec<Error> {
        let (start, mut errors) = (Instant::now(), Vec::new());
        while start.elapsed() < length {
            errors.extend(self.call(path).await);
            sleep(SECOND).await;
        }
        errors
    }

    fn another_process(&self) -> TokenManager {
        Replica::new(&self.model, &self.store).tokens
    }

    /// As the app sees it, and as another process does.
    async fn statuses(&self) -> [Status; 2] {
        [self.tokens.status(), self.another_process().stored_status().await.unwrap()]
    }

    async fn assert_state(&self, state: State) {
        assert_eq!(self.statuses().await.map(|status| status.state()), [state; 2]);
    }

    async fn assert_all_refused(&self, kind: Option<ErrorKind>) {
        for status in self.statuses().await {
            assert_eq!(status.state(), State::Unavailable, "{status:?}");
            let error = status.last_error().unwrap();
            assert!(error.to_string().contains("every call is being refused"), "{error}");
            assert!(kind.is_none_or(|kind| kind == error.kind()), "{error:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_dead_token_with_a_fault_in_the_way_is_unavailable_until_a_retry_mends_it() {
    let faults = [
        (Fault::Denied("CLI-SEC-002"), ErrorKind::SecretRejected),
        (Fault::Denied("CLI-SEC-003"), ErrorKind::IpNotAllowed),
        (Fault::OverQuota, ErrorKind::Quota),
        (Fault::Unreachable, ErrorKind::Transport),
    ];
    for (fault, kind) in faults {
        for is_established in [true, false] {
            println!("{fault:?}, {is_established}");
            let app = if is_established { App::established().await } else { App::new() };
            app.tokens.token().await.unwrap();
            app.model.revoke();
            app.model.set_fault(Some(fault));
            app.call("/invoice").await.unwrap();
            app.assert_all_refused(Some(kind)).await;
            app.call_for("/invoice", MINUTE * 20).await;
            app.assert_all_refused(Some(kind)).await;
            assert_eq!(app.another_process().retry_now().await.unwrap_err().kind(), kind);

            app.model.set_fault(None);
            let token = app.another_process().retry_now().await.unwrap();
            assert_eq!(app.model.state().judge(token.expose(), "/invoice"), 200);
            sleep(SECOND * 11).await;
            app.assert_state(State::Ready).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn so_is_one_that_dies_while_the_store_is_down() {
    let app = App::established().await;
    app.store.set(Health::Down);
    app.call_for("/invoice", MINUTE).await;
    assert_eq!(app.tokens.status().state(), State::Degraded);
    app.model.revoke();
    app.call("/invoice").await.unwrap();
    sleep(HOUR).await;
    assert_eq!(app.tokens.status().state(), State::Unavailable);
}

#[tokio::test(start_paused = true)]
async fn an_incident_shows_from_its_first_failed_call_to_the_first_success() {
    logs::start();
    let app = App::established().await;
    app.model.state().refuses_everything = true;
    for call in 0..100 {
        let error = app.call("/invoice").await.unwrap();
        assert_eq!([error.retry_at().is_some(), error.is_transient()], [call > 0; 2], "{error}");
        app.assert_all_refused(Some(ErrorKind::Refused)).await;
        sleep(SECOND).await;
    }
    app.model.state().refuses_everything = false;
    assert!(app.call("/invoice").await.is_none());
    app.assert_state(State::Ready).await;
    assert_eq!(
        (logs::warnings("").len(), logs::warnings("every call is being refused").len()),
        (1, 1)
    );

    let requests = app.model.requests();
    app.another_process().retry_now().await.unwrap();
    assert_eq!(app.model.requests(), requests);
}

#[tokio::test(start_paused = true)]
async fn it_lapses_once_nobody_calls() {
    let app = App::established().await;
    app.model.state().refuses_everything = true;
    app.call_for("/invoice", MINUTE).await;
    sleep(MINUTE * 9).await;
    app.assert_state(State::Ready).await;
    app.store.set(Health::Down);
    sleep(MINUTE).await;
    assert_eq!(app.tokens.status().state(), State::Degraded);
}

#[tokio::test(start_paused = true)]
async fn a_retry_replaces_a_token_that_died_in_an_incident_without_waiting() {
    let app = App::established().await;
    app.model.state().refuses_everything = true;
    app.call_for("/invoice", MINUTE * 3).await;
    app.model.state().refuses_everything = false;
    app.model.revoke();
    app.call("/invoice").await.unwrap();
    app.another_process().retry_now().await.unwrap();
    assert!(app.call("/invoice").await.is_none());
}

#[tokio::test(start_paused = true)]
async fn every_call_that_a_rival_fails_says_when_to_come_back() {
    logs::start();
    let (app, mut failures) = (App::established().await, 0);
    for _ in 0..40 {
        app.model.revoke();
        let start = Instant::now();
        while start.elapsed() < SECOND * 45 {
            if let Some(error) = app.call("/invoice").await {
                assert!(error.retry_at().is_some(), "{error}");
                app.assert_all_refused(None).await;
                failures += 1;
            }
            sleep(SECOND).await;
        }
    }
    assert!(failures > 500, "{failures}");
    assert_eq!(logs::warnings("route"), [""; 0]);
    app.call_for("/invoice", SECOND * 2).await;
    app.model.revoke();
    app.call("/invoice").await.unwrap();
    assert_eq!(app.another_process().retry_now().await.unwrap_err().kind(), ErrorKind::Quota);
}

#[tokio::test(start_paused = true)]
async fn a_route_that_always_refuses_is_named_and_is_no_outage() {
    logs::start();
    let app = App::established().await;
    app.call("/bad").await.unwrap();
    assert!(app.call("/invoice").await.is_none());
    for _ in 0..10 {
        let errors = app.call_for("/bad", MINUTE).await;
        assert!(errors.iter().all(|error| error.retry_at().is_none()), "{errors:?}");
        app.assert_state(State::Ready).await;
        assert!(app.call("/invoice").await.is_none());
    }
    app.call("/bad").await.unwrap();
    app.another_process().retry_now().await.unwrap();
    assert_eq!(app.model.requests(), 2);
    assert_eq!(logs::warnings(r#"route="GET /bad""#).len(), 1);
}

#[tokio::test(start_paused = true)]
async fn it_takes_two_routes_that_have_never_worked_to_be_sure() {
    for is_established in [false, true] {
        let app = if is_established { App::established().await } else { App::new() };
        app.model.state().refuses_everything = true;
        let errors = app.call_for("/waybill", MINUTE).await;
        assert!(errors.iter().all(|error| error.retry_at().is_none()), "{errors:?}");
        app.assert_state(State::Degraded).await;
        assert!(app.call_for("/report", SECOND * 2).await.pop().unwrap().retry_at().is_some());
        app.assert_all_refused(Some(ErrorKind::Refused)).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_revocation_that_is_mended_in_time_never_shows() {
    let app = App::established().await;
    for _ in 0..3 {
        app.model.revoke();
        let watch = async {
            for _ in 0..500 {
                assert!(app.tokens.status().last_error().is_none());
                sleep(ms(10)).await;
            }
        };
        assert!(tokio::join!(app.call("/invoice"), watch).0.is_none());
    }
}
