//! `Workspaces`: customers who come, change their secret, fall idle and go.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};

use clear_auth::{
    ClientBuilder, ErrorKind, Transport, Workspaces,
    store::{MemoryStore, Snapshot, Store},
    testing::{FakeClear, Fault},
};
use http::{Method, Request, Response};
use tokio::{
    runtime::{self, Handle},
    time::{sleep, timeout},
};
use tower::{BoxError, service_fn};

use crate::support::{
    DAY, HOUR, MINUTE, SECOND,
    model::{BASE_URL, Model, SECRET},
    ms,
    servers::fake,
};

const IDLE: Duration = Duration::from_secs(600);

#[derive(Clone)]
struct Database {
    records: MemoryStore,
    is_down: Arc<AtomicBool>,
}

impl Store for Database {
    async fn load(&self, key: &str) -> Result<Snapshot, BoxError> {
        if self.is_down.load(SeqCst) { Err("down".into()) } else { self.records.load(key).await }
    }

    async fn swap(&self, key: &str, old: Option<&[u8]>, new: &[u8]) -> Result<bool, BoxError> {
        self.load(key).await?;
        self.records.swap(key, old, new).await
    }
}

fn service() -> (Model, Database, Workspaces) {
    let model = Model::new();
    let database = Database { records: MemoryStore::isolated(), is_down: Arc::default() };
    let (endpoint, clock, store) = (model.clone(), model.clone(), database.clone());
    let transport = Transport::from_service(service_fn(move |request| {
        endpoint.clone().token_endpoint(request)
    }));
    let workspaces = Workspaces::new(move |builder| {
        let clock = clock.clone();
        builder.store(store.clone()).transport(transport.clone()).wall_clock(move || clock.now())
    });
    (model, database, workspaces.idle_timeout(IDLE))
}

async fn call(model: &Model, workspaces: &Workspaces) -> bool {
    model.succeeds(&workspaces.get("acme", BASE_URL, SECRET).unwrap()).await
}

fn tasks() -> usize {
    Handle::current().metrics().num_alive_tasks()
}

#[tokio::test(start_paused = true)]
async fn an_idle_customer_costs_nothing_and_comes_back_for_free() {
    let (model, _, workspaces) = service();
    for _ in 0..3 {
        assert!(call(&model, &workspaces.clone()).await);
        sleep(IDLE - SECOND).await;
        assert_eq!(workspaces.statuses()[0].name(), "acme");
    }
    sleep(SECOND * 4).await;
    assert_eq!((workspaces.statuses().len(), tasks()), (0, 0));

    assert!(call(&model, &workspaces).await);
    assert_eq!(workspaces.statuses()[0].quota_used(), 1);
    sleep(DAY * 7).await;
    assert_eq!((model.requests(), workspaces.statuses().len(), tasks()), (1, 0, 0));
}

#[test]
fn a_manager_goes_idle_whichever_runtime_it_was_asked_for_on() {
    let paused = || runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    let (parked, driven) = (paused().unwrap(), paused().unwrap());
    for asked_on in [None, Some(&parked)] {
        let (model, _, workspaces) = driven.block_on(async { service() });
        let tokens = {
            let _entered = asked_on.map(runtime::Runtime::enter);
            workspaces.get("acme", BASE_URL, SECRET).unwrap()
        };
        driven.block_on(async move {
            assert!(model.succeeds(&tokens).await);
            drop(tokens);
            sleep(DAY).await;
            assert_eq!((model.requests(), workspaces.statuses().len()), (1, 0));
        });
    }
}

#[tokio::test(start_paused = true)]
async fn removing_a_customer_fails_no_request_in_flight() {
    let (model, _, workspaces) = service();
    assert!(call(&model, &workspaces).await);
    // The request needs a token that nobody has asked for by the time of the removal.
    model.revoke();
    let (succeeded, ()) = tokio::join!(call(&model, &workspaces), async {
        workspaces.remove("acme");
    });
    assert!(succeeded && workspaces.statuses().is_empty());
    sleep(DAY).await;
    assert_eq!((model.requests(), tasks()), (2, 0));
}

#[tokio::test(start_paused = true)]
async fn a_token_that_is_on_its_way_is_saved_after_its_manager_is_dropped() {
    for outage in [Duration::ZERO, MINUTE * 10] {
        let (model, database, workspaces) = service();
        model.state().reply_delay = SECOND * 3;
        timeout(SECOND, call(&model, &workspaces)).await.unwrap_err();
        workspaces.remove("acme");
        database.is_down.store(true, SeqCst);
        sleep(outage).await;
        database.is_down.store(false, SeqCst);
        sleep(MINUTE).await;
        assert!(call(&model, &workspaces).await);
        assert_eq!(model.requests(), 1, "after an outage of {outage:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn shutdown_waits_for_a_removed_customers_token_and_holds_for_later_managers() {
    let (model, database, workspaces) = service();
    model.state().reply_delay = SECOND * 3;
    timeout(SECOND, call(&model, &workspaces)).await.unwrap_err();
    workspaces.remove("acme");
    database.is_down.store(true, SeqCst);
    assert_eq!(workspaces.shutdown().await.unwrap_err().kind(), ErrorKind::Store);
    database.is_down.store(false, SeqCst);
    workspaces.shutdown().await.unwrap();

    assert!(call(&model, &workspaces).await);
    let newcomer = workspaces.get("newcomer", BASE_URL, "another secret").unwrap();
    assert_eq!(newcomer.token().await.unwrap_err().kind(), ErrorKind::Shutdown);
    assert_eq!(model.requests(), 1);
}

#[tokio::test(start_paused = true)]
async fn dropping_the_workspaces_ends_every_task() {
    let (model, _, workspaces) = service();
    assert!(call(&model, &workspaces.clone().idle_timeout(Duration::MAX)).await);
    sleep(HOUR / 2).await;
    assert_eq!(workspaces.statuses().len(), 1);
    drop(workspaces);
    sleep(ms(1)).await;
    assert_eq!(tasks(), 0);
}

#[tokio::test]
async fn one_client_files_each_request_as_the_row_says_now() {
    let (india, saudi) = (fake().await, fake().await);
    for (region, clear) in [("india", &india), ("saudi", &saudi)] {
        clear.add_secret("first");
        clear.add_secret("second");
        clear.route(Method::PUT, "/file", move |request| {
            Response::new(format!("{region} {}", FakeClear::secret_of(&request).unwrap()))
        });
    }
    let store = MemoryStore::isolated();
    let workspaces = Workspaces::new(move |builder| builder.store(store.clone()));
    let client = ClientBuilder::per_request().build().unwrap();
    let rows = [
        ("acme", &india, "first", "india first"),
        ("zenith", &india, "second", "india second"),
        ("acme", &india, "second", "india second"),
        ("acme", &saudi, "second", "saudi second"),
        ("acme", &india, "first", "india first"),
    ];
    for (name, clear, secret, filed_as) in rows {
        let tokens = workspaces.get(name, clear.url(), secret).unwrap();
        let request = Request::put("/file").extension(tokens).body(String::new()).unwrap();
        assert_eq!(client.fetch(request).await.unwrap().body(), filed_as);
    }
    assert_eq!((india.counts().token_requests, saudi.counts().token_requests), (2, 1));

    assert_eq!(workspaces.get("acme", india.url(), " ").unwrap_err().kind(), ErrorKind::Config);
    let names: Vec<_> =
        workspaces.statuses().iter().map(|status| status.name().to_owned()).collect();
    assert_eq!(names, ["acme", "zenith"]);
    assert_eq!(format!("{workspaces:?}"), "Workspaces { managers: 2, .. }");

    let nameless = Request::put(format!("{}/file", india.url())).body(String::new()).unwrap();
    let error = client.fetch(nameless).await.unwrap_err();
    assert!(error.to_string().contains("names no workspace") && !error.may_have_taken_effect());
}

#[tokio::test]
async fn the_fake_can_file_an_invoice_and_not_say_so() {
    let clear = fake().await;
    let (filings, mut filed) = tokio::sync::mpsc::unbounded_channel();
    clear.route(Method::PUT, "/file", move |_| {
        filings.send(()).unwrap();
        Response::new("[]")
    });
    let client = clear.builder().build().unwrap().client_builder().timeout(SECOND).build().unwrap();
    let faults =
        [(Fault::LostReply, true), (Fault::Stall(HOUR), true), (Fault::ServerError, false)];
    for (fault, is_filed) in faults {
        clear.fail_next_call(fault);
        let error = client.fetch_json::<()>(Request::put("/file").body([0]).unwrap()).await;
        assert!(error.unwrap_err().may_have_taken_effect(), "{fault:?}");
        assert_eq!(filed.try_recv().is_ok(), is_filed, "{fault:?}");
    }
}
