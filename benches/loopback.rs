//! Throughput and rotation latency through hyper, against the fake Clear on loopback.

mod common;

use std::{
    cell::Cell,
    fmt::Debug,
    time::{Duration, Instant},
};

use bytes::Bytes;
use clear_auth::{
    ClearAuthLayer, Quota, TokenManager,
    store::MemoryStore,
    testing::{FakeClear, Fault},
};
use common::{TOKEN_HEADER, median};
use futures_util::future::join_all;
use http::{HeaderValue, Method, Request, Response, Uri};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper_util::{
    client::legacy::{Client, connect::HttpConnector},
    rt::TokioExecutor,
};
use tokio::time::sleep;
use tower::{Layer, Service, ServiceExt};
use tower_http::set_header::SetRequestHeader;

const CALLERS: usize = 16;
const TOKEN_DELAY: Duration = Duration::from_millis(50);

trait Caller:
    Service<Request<Full<Bytes>>, Response = Response<Incoming>, Error: Debug> + Clone
{
}

impl<S> Caller for S where
    S: Service<Request<Full<Bytes>>, Response = Response<Incoming>, Error: Debug> + Clone
{
}

fn hyper<B: http_body::Body<Data: Send> + Send>() -> Client<HttpConnector, B> {
    let mut connector = HttpConnector::new();
    connector.set_nodelay(true);
    Client::builder(TokioExecutor::new()).build(connector)
}

/// Returns how many seconds it took.
async fn call(client: &mut impl Caller, url: &Uri) -> f64 {
    let (mut request, start) = (common::request(), Instant::now());
    *request.uri_mut() = url.clone();
    let response = client.ready().await.unwrap().call(request).await.unwrap();
    assert_eq!(response.status(), 200);
    response.collect().await.unwrap();
    start.elapsed().as_secs_f64()
}

async fn requests_a_second(client: &impl Caller, url: &Uri) -> f64 {
    const EACH: usize = 100;
    let start = Instant::now();
    let caller = async |mut client| {
        for _ in 0..EACH {
            call(&mut client, url).await;
        }
    };
    join_all(vec![client.clone(); CALLERS].into_iter().map(caller)).await;
    (CALLERS * EACH) as f64 / start.elapsed().as_secs_f64()
}

async fn throughput(tokens: &TokenManager, url: &Uri) {
    let token = HeaderValue::try_from(tokens.token().await.unwrap().expose()).unwrap();
    // One pool, so that neither side has luckier connections.
    let pool = hyper();
    let fixed = SetRequestHeader::overriding(pool.clone(), TOKEN_HEADER, token);
    let layered = ClearAuthLayer::new(tokens.clone()).layer(pool);
    let streaming = ClearAuthLayer::new(tokens.clone()).streaming().layer(hyper());

    let mut rounds = Vec::new();
    for _ in 0..201 {
        let before = requests_a_second(&fixed, url).await;
        let ours =
            [requests_a_second(&layered, url).await, requests_a_second(&streaming, url).await];
        let fixed = f64::midpoint(before, requests_a_second(&fixed, url).await);
        rounds.push([fixed, ours[0] / fixed, ours[1] / fixed]);
    }
    let [fixed, layered, streaming] =
        [0, 1, 2].map(|n| median(rounds.iter().map(|round| round[n]).collect()));
    println!("fixed header: {fixed:.0} requests a second, from {CALLERS} callers");
    println!("ClearAuthLayer: {layered:.3} of that; with .streaming(): {streaming:.3}");
}

/// The slowest request from a little before `event` until a little after it.
async fn slowest_around(client: &impl Caller, url: &Uri, event: impl Future<Output = ()>) -> f64 {
    let over = Cell::new(false);
    let caller = async |mut client| {
        let mut slowest = 0_f64;
        while !over.get() {
            slowest = slowest.max(call(&mut client, url).await);
        }
        slowest
    };
    let timeline = async {
        sleep(TOKEN_DELAY).await;
        event.await;
        sleep(TOKEN_DELAY * 2).await;
        over.set(true);
    };
    let callers = join_all(vec![client.clone(); CALLERS].into_iter().map(caller));
    tokio::join!(callers, timeline).0.into_iter().fold(0.0, f64::max)
}

async fn rotation(clear: &FakeClear, url: &Uri) {
    clear.set_fault(Some(Fault::Stall(TOKEN_DELAY)));
    let mut rounds = Vec::new();
    for _ in 0..21 {
        // A record for each round, because the 401 rule is slow to believe a string of revocations.
        let tokens = clear.builder().store(MemoryStore::isolated()).build().unwrap();
        let client = ClearAuthLayer::new(tokens.clone()).layer(hyper());
        tokens.token().await.unwrap();
        let start = Instant::now();
        tokens.rotate().await.unwrap();
        rounds.push([
            start.elapsed().as_secs_f64(),
            slowest_around(&client, url, async {}).await,
            slowest_around(&client, url, async { drop(tokens.rotate().await.unwrap()) }).await,
            slowest_around(&client, url, async { clear.revoke() }).await,
        ]);
    }
    let [round_trip, calm, rotating, revoked] =
        [0, 1, 2, 3].map(|n| median(rounds.iter().map(|round| round[n] * 1e3).collect()));
    println!("token round trip: {round_trip:.1} ms; slowest request when calm: {calm:.1} ms");
    println!(
        "a rotation adds {:.1} ms, and a revocation {:.1} ms",
        rotating - calm,
        revoked - calm
    );
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let clear = FakeClear::start().await.unwrap();
    clear.set_quota(Quota::per_day(100_000));
    clear.route(Method::PUT, "/einv/v2/eInvoice/generate", |_| Response::new("[]"));
    let url = format!("{}/einv/v2/eInvoice/generate", clear.url()).parse().unwrap();
    let tokens = clear.builder().build().unwrap();

    throughput(&tokens, &url).await;
    rotation(&clear, &url).await;
}
