//! Tower's readiness contract. The mock panics if it is called without being ready.

use std::{convert::Infallible, sync::Arc};

use clear_auth::ClearAuthLayer;
use futures_util::future::join_all;
use http::{Request, Response};
use http_body_util::Empty;
use tokio::{
    sync::Semaphore,
    time::{sleep, timeout},
};
use tokio_test::{assert_pending, assert_ready, assert_ready_ok, task};
use tower::{
    BoxError, Layer, Service, ServiceBuilder, ServiceExt, service_fn, util::BoxCloneService,
};
use tower_http::trace::TraceLayer;
use tower_test::mock::{self, Spawn};

use crate::support::{HOUR, MINUTE, SECOND, model::Model, ms, servers::TOKEN_HEADER};

type Body = Empty<bytes::Bytes>;

fn request() -> Request<Body> {
    Request::new(Body::new())
}

fn status(code: u16) -> Response<Body> {
    Response::builder().status(code).body(Body::new()).unwrap()
}

#[tokio::test(start_paused = true)]
async fn each_try_waits_until_the_inner_service_is_ready() {
    let (mock, mut inner) = mock::pair::<Request<Body>, Response<Body>>();
    let mut service = Spawn::new(ClearAuthLayer::new(Model::new().manager()).layer(mock));
    inner.allow(0);
    assert_pending!(service.poll_ready());
    inner.allow(1);
    assert_ready_ok!(service.poll_ready());

    let mut response = task::spawn(service.call(request()));
    assert_pending!(response.poll());
    sleep(SECOND).await;
    assert!(response.is_woken());
    assert_pending!(response.poll());
    assert_ready!(inner.poll_request()).unwrap().1.send_response(status(401));
    assert_pending!(response.poll());

    // The new token has come, but the inner service has no room.
    sleep(SECOND).await;
    assert_pending!(response.poll());
    assert_pending!(inner.poll_request());

    // By the time it has, that token has been replaced.
    sleep(HOUR).await;
    inner.allow(1);
    assert!(response.is_woken());
    assert_pending!(response.poll());
    let (retry, reply) = assert_ready!(inner.poll_request()).unwrap();
    assert_eq!(retry.headers()[TOKEN_HEADER], "token-3");
    reply.send_response(status(200));
    assert_eq!(assert_ready_ok!(response.poll()).status(), 200);
}

#[tokio::test(start_paused = true)]
async fn a_readiness_error_before_the_retry_is_passed_on() {
    let (mock, mut inner) = mock::pair::<Request<Body>, Response<Body>>();
    let service = ClearAuthLayer::new(Model::new().manager()).layer(mock);
    let response = tokio::spawn(service.oneshot(request()));
    let (_, reply) = inner.next_request().await.unwrap();
    inner.send_error("closed for good");
    reply.send_response(status(401));
    assert_eq!(response.await.unwrap().unwrap_err().to_string(), "closed for good");
}

#[tokio::test(start_paused = true)]
async fn the_refused_response_is_dropped_before_the_retry() {
    // Like a pool of one connection, which a response holds until it is dropped.
    let pool = Arc::new(Semaphore::new(1));
    let inner = service_fn(move |request: Request<Body>| {
        let pool = pool.clone();
        async move {
            let code = if request.headers()[TOKEN_HEADER] == "token-1" { 401 } else { 200 };
            let connection = pool.acquire_owned().await.unwrap();
            Ok::<_, Infallible>(status(code).map(|_| connection))
        }
    });
    let service = ClearAuthLayer::new(Model::new().manager()).layer(inner);
    assert_eq!(timeout(MINUTE, service.oneshot(request())).await.unwrap().unwrap().status(), 200);
}

type Stack = BoxCloneService<Request<Body>, u16, BoxError>;

fn boxed<S, B>(service: S) -> Stack
where
    S: Service<Request<Body>, Response = Response<B>, Error = BoxError> + Clone + Send + 'static,
    S::Future: Send,
    B: 'static,
{
    BoxCloneService::new(service.map_response(|response| response.status().as_u16()))
}

#[tokio::test(start_paused = true)]
async fn it_works_over_and_under_towers_own_layers() {
    let new = ServiceBuilder::new;
    let api = service_fn(async |request: Request<Body>| {
        sleep(ms(5)).await;
        let refused = request.headers()[TOKEN_HEADER] == "token-1";
        Ok::<_, Infallible>(status(if refused { 401 } else { 200 }))
    });
    let auth = || ClearAuthLayer::new(Model::new().manager());
    let trace = TraceLayer::new_for_http;
    let stacks = [
        boxed(new().layer(auth()).buffer(1).service(api)),
        boxed(new().buffer(1).layer(auth()).service(api)),
        boxed(new().layer(auth()).concurrency_limit(1).service(api)),
        boxed(new().concurrency_limit(1).layer(auth()).service(api)),
        boxed(new().layer(auth()).timeout(ms(10)).service(api)),
        boxed(new().timeout(SECOND).layer(auth()).service(api)),
        boxed(new().layer(auth()).layer(trace()).service(api)),
        boxed(new().layer(trace()).layer(auth()).service(api)),
        boxed(
            new()
                .buffer(4)
                .layer(auth())
                .concurrency_limit(1)
                .buffer(1)
                .timeout(SECOND)
                .service(api),
        ),
    ];
    for (index, stack) in stacks.into_iter().enumerate() {
        let calls = join_all((0..20).map(|_| stack.clone().oneshot(request())));
        let statuses =
            timeout(MINUTE, calls).await.unwrap_or_else(|_| panic!("stack {index} hung"));
        assert!(
            statuses.iter().all(|status| matches!(status, Ok(200))),
            "stack {index}: {statuses:?}"
        );
    }
}
