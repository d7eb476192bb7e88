//! Many secrets on one client.

use std::convert::Infallible;

use clear_auth::{ClearAuthLayer, ClearAuthMiddleware, ErrorKind, TokenManager, Transport};
use futures_util::future::join_all;
use http::{Request, Response};
use tokio::time::{Instant, sleep, timeout};
use tower::{Layer, ServiceBuilder, ServiceExt, service_fn};

use crate::support::{
    SECOND, kind,
    model::{Fault, Model},
    ms,
    servers::{CONFIG, fake, hyper_client, reqwest_client},
};

fn naming(tokens: &TokenManager) -> Request<String> {
    Request::get(CONFIG).extension(tokens.clone()).body(String::new()).unwrap()
}

#[tokio::test]
async fn each_request_gets_the_token_of_the_manager_that_it_names() {
    let (fakes, transport) = ([fake().await, fake().await], Transport::new().unwrap());
    let tower = ClearAuthLayer::per_request().layer(hyper_client());
    let reqwest = reqwest_client(ClearAuthMiddleware::per_request());
    for clear in &fakes {
        let tokens = clear.builder().transport(transport.clone()).build().unwrap();
        assert_eq!(tower.clone().oneshot(naming(&tokens)).await.unwrap().status(), 200);
        clear.revoke();
        let request = reqwest.get(format!("{}{CONFIG}", clear.url())).with_extension(tokens);
        assert_eq!(request.send().await.unwrap().status(), 200);
    }

    let url = format!("{}{CONFIG}", fakes[0].url());
    let nameless = tower.oneshot(Request::get(&url).body(String::new()).unwrap()).await;
    assert_eq!(kind(&nameless.unwrap_err()), ErrorKind::Config);
    assert!(reqwest.get(url).send().await.unwrap_err().to_string().contains("names no workspace"));
    for counts in fakes.map(|clear| clear.counts()) {
        assert_eq!((counts.token_requests, counts.accepted, counts.refused), (2, 2, 1));
    }
}

#[tokio::test]
async fn a_client_for_one_workspace_refuses_anothers_request() {
    let (own, other) = (fake().await, fake().await);
    let tokens = own.builder().build().unwrap();
    let client = tokens.client().unwrap();
    assert_eq!(client.send(naming(&tokens)).await.unwrap().status(), 200);

    let error = client.send(naming(&other.builder().build().unwrap())).await.unwrap_err();
    assert_eq!(kind(&error), ErrorKind::Config);
    assert_eq!((own.counts().accepted, other.counts().token_requests), (1, 0));
}

#[tokio::test(start_paused = true)]
async fn a_workspace_that_waits_for_its_token_delays_no_other() {
    let (stuck, healthy) = (Model::new(), Model::new());
    stuck.set_fault(Some(Fault::Hang));
    let api = service_fn(async |_: Request<String>| Ok::<_, Infallible>(Response::new(())));
    let client = ServiceBuilder::new()
        .layer(ClearAuthLayer::per_request())
        .concurrency_limit(1)
        .service(api);
    let waiting = tokio::spawn(client.clone().oneshot(naming(&stuck.manager())));
    sleep(SECOND).await;

    let start = Instant::now();
    assert_eq!(client.oneshot(naming(&healthy.manager())).await.unwrap().status(), 200);
    assert_eq!(start.elapsed(), ms(40));
    assert_eq!(kind(&waiting.await.unwrap().unwrap_err()), ErrorKind::Timeout);
}

#[tokio::test(start_paused = true)]
async fn a_transport_opens_a_few_hundred_requests_at_once_and_a_stalled_one_holds_up_no_other() {
    let model = Model::new();
    model.state().next_faults.push_back(Fault::Hang);
    let endpoint = model.clone();
    let transport = Transport::from_service(service_fn(move |request| {
        endpoint.clone().token_endpoint(request)
    }));
    let manager = |_| model.builder().transport(transport.clone()).build().unwrap();
    let managers: Vec<_> = (0..1000).map(manager).collect();

    let answers = join_all(managers.iter().map(|tokens| timeout(SECOND, tokens.token()))).await;
    assert_eq!(answers.iter().filter(|answer| matches!(answer, Ok(Ok(_)))).count(), 999);
    assert_eq!(model.peak(ms(40)), 256);
}
