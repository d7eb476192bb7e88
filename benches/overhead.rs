//! The time that each way of adding a token adds to a request, in process.

mod common;

use std::{
    future::{Ready, ready},
    sync::{Arc, Barrier, RwLock},
    task::{Context, Poll},
    thread,
    time::Instant,
};

use clear_auth::{ClearAuthLayer, ClearAuthMiddleware};
use common::{Make, Nothing, TOKEN_HEADER, call, finish, median};
use futures_util::future::BoxFuture;
use http::{Extensions, HeaderValue, Request, Response, StatusCode};
use reqwest::ResponseBuilderExt;
use reqwest_middleware::{ClientBuilder, Middleware, Next};
use reqwest_retry::{RetryTransientMiddleware, policies::ExponentialBackoff};
use tower::{
    Layer, Service,
    retry::{Policy, Retry},
};
use tower_http::set_header::SetRequestHeader;

const ROUNDS: usize = 301;
const REQUESTS: u32 = 5_000;

/// The baseline's inner half: reads the token from a lock, and boxes the future.
#[derive(Clone)]
struct Locked(Arc<RwLock<String>>);

impl<B> Service<Request<B>> for Locked {
    type Response = Response<()>;
    type Error = std::convert::Infallible;
    type Future = BoxFuture<'static, Result<Self::Response, Self::Error>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, mut request: Request<B>) -> Self::Future {
        let token = HeaderValue::from_str(&self.0.read().unwrap()).unwrap();
        request.headers_mut().insert(TOKEN_HEADER, token);
        Box::pin(Nothing.call(request))
    }
}

/// The baseline's outer half.
#[derive(Clone)]
struct OnceOn401 {
    retried: bool,
}

impl<B: Clone, E> Policy<Request<B>, Response<()>, E> for OnceOn401 {
    type Future = Ready<()>;

    fn retry(
        &mut self,
        _: &mut Request<B>,
        result: &mut Result<Response<()>, E>,
    ) -> Option<Ready<()>> {
        let refused =
            result.as_ref().is_ok_and(|response| response.status() == StatusCode::UNAUTHORIZED);
        (refused && !std::mem::replace(&mut self.retried, true)).then(|| ready(()))
    }

    fn clone_request(&mut self, request: &Request<B>) -> Option<Request<B>> {
        Some(request.clone())
    }
}

/// Makes each thread's closure, which sends one request.
type Contender = Box<dyn Fn(Make) -> Box<dyn FnMut()> + Sync>;

fn tower<S>(service: S) -> Contender
where
    S: Service<Request<http_body_util::Full<bytes::Bytes>>> + Clone + Sync + 'static,
{
    Box::new(move |request| {
        let mut service = service.clone();
        Box::new(move || call(&mut service, request))
    })
}

fn answer<'a>(
    request: reqwest::Request,
    _: &'a mut Extensions,
    _: Next<'a>,
) -> BoxFuture<'a, reqwest_middleware::Result<reqwest::Response>> {
    let response = Response::builder().url(request.url().clone()).body("").unwrap();
    Box::pin(ready(Ok(response.into())))
}

/// A `fixed` token is put on the request itself, which is cheaper than a middleware for it.
fn reqwest(middleware: Option<Arc<dyn Middleware>>, fixed: Option<HeaderValue>) -> Contender {
    let builder = ClientBuilder::new(reqwest::Client::new());
    let client = middleware.into_iter().fold(builder, ClientBuilder::with_arc).with(answer).build();
    Box::new(move |request| {
        let (client, fixed) = (client.clone(), fixed.clone());
        Box::new(move || {
            let mut request = reqwest::Request::try_from(request().map(|_| "[]")).unwrap();
            if let Some(token) = &fixed {
                request.headers_mut().insert(TOKEN_HEADER, token.clone());
            }
            finish(client.execute(request));
        })
    })
}

/// Nanoseconds for each request, on the slower thread.
fn time(contender: &Contender, request: Make, threads: usize) -> f64 {
    let start_line = Barrier::new(threads);
    let run = || {
        let mut send = contender(request);
        start_line.wait();
        let start = Instant::now();
        (0..REQUESTS).for_each(|_| send());
        start.elapsed().as_secs_f64() * 1e9 / f64::from(REQUESTS)
    };
    thread::scope(|scope| {
        let runs: Vec<_> = (0..threads).map(|_| scope.spawn(run)).collect();
        runs.into_iter().map(|run| run.join().unwrap()).fold(0.0, f64::max)
    })
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let tokens = common::builder(&common::transport()).build().unwrap();
    tokens.token().await.unwrap();
    let layer = ClearAuthLayer::new(tokens.clone());
    let fixed = HeaderValue::try_from(common::token()).unwrap();
    let locked = Locked(Arc::new(RwLock::new(common::token())));

    let once = ExponentialBackoff::builder().build_with_max_retries(1);
    let retry = Arc::new(RetryTransientMiddleware::new_with_policy(once));
    let middleware = ClearAuthMiddleware::new(tokens);
    let without_extensions = Arc::new(middleware.clone().replay_extensions(false));

    // The number is the row of the bare service that each is measured against. Its baseline is the
    // row after that.
    let contenders = [
        ("bare service", 0, tower(Nothing)),
        ("baseline", 0, tower(Retry::new(OnceOn401 { retried: false }, locked))),
        (
            "static header",
            0,
            tower(SetRequestHeader::overriding(Nothing, TOKEN_HEADER, fixed.clone())),
        ),
        ("ClearAuthLayer", 0, tower(layer.layer(Nothing))),
        (".streaming()", 0, tower(layer.streaming().layer(Nothing))),
        ("bare reqwest-middleware", 5, reqwest(None, None)),
        ("reqwest-retry and header", 5, reqwest(Some(retry), Some(fixed))),
        ("ClearAuthMiddleware", 5, reqwest(Some(Arc::new(middleware)), None)),
        ("without extensions", 5, reqwest(Some(without_extensions), None)),
    ];
    let requests: [(_, Make); 2] =
        [("strings", common::request), ("constants", common::constant_request)];
    for ((source, request), threads) in requests.into_iter().flat_map(|kind| [(kind, 1), (kind, 2)])
    {
        // Each round times them all, so that a noisy moment hits them alike.
        let round =
            |_| contenders.each_ref().map(|(_, _, contender)| time(contender, request, threads));
        let rounds: Vec<_> = (0..ROUNDS).map(round).collect();
        let over_rounds = |figure: &dyn Fn(&[f64]) -> f64| {
            median(rounds.iter().map(|round| figure(round)).collect())
        };

        println!("\nRequests built from {source}, on {threads} thread(s)");
        println!("{:25}total ns  added ns  of baseline", "");
        for (row, (name, bare, _)) in contenders.iter().enumerate() {
            let total = over_rounds(&|round| round[row]);
            let added = over_rounds(&|round| round[row] - round[*bare]);
            let ratio = over_rounds(&|round| {
                (round[row] - round[*bare]) / (round[bare + 1] - round[*bare])
            });
            println!("{name:<25}{total:>8.0}{added:>10.0}{ratio:>13.2}");
        }
    }
}
