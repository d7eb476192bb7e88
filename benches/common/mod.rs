//! What the benchmarks share.

#![allow(dead_code, reason = "each benchmark uses its own part")]

use std::{
    convert::Infallible,
    future::{Ready, ready},
    hint::black_box,
    pin::pin,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    task::{Context, Poll, Waker},
    time::{Duration, SystemTime},
};

use bytes::Bytes;
use clear_auth::{Builder, TokenManager, Transport};
use http::{HeaderName, HeaderValue, Request, Response, Uri, header::CONTENT_TYPE};
use http_body_util::Full;
use tower::{Service, service_fn};

pub const TOKEN_HEADER: HeaderName = HeaderName::from_static("x-cleartax-auth-token");
pub const URL: &str = "https://clear.test/einv/v2/eInvoice/generate";

/// As long as Clear's sample token.
pub fn token() -> String {
    "t".repeat(103)
}

/// Grants one-hour tokens, in process.
pub fn transport() -> Transport {
    Transport::from_service(service_fn(|_: Request<String>| {
        let expiry = jiff::Timestamp::try_from(SystemTime::now() + Duration::from_secs(3600));
        let reply =
            serde_json::json!({"access_token": token(), "valid_till": expiry.unwrap().to_string()});
        ready(Ok::<_, Infallible>(Response::new(reply.to_string())))
    }))
}

/// Each has a secret of its own.
pub fn builder(transport: &Transport) -> Builder {
    static COUNT: AtomicU64 = AtomicU64::new(0);
    let secret = format!("{:090}", COUNT.fetch_add(1, Relaxed));
    TokenManager::builder("https://clear.test", secret).transport(transport.clone())
}

pub type Make = fn() -> Request<Full<Bytes>>;

/// A request with two headers, built from strings as programs usually do.
pub fn request() -> Request<Full<Bytes>> {
    Request::put(URL)
        .header("content-type", "application/json")
        .header("gstin", "29AAAAA0000A1Z5")
        .body(Full::new(Bytes::from_static(b"[]")))
        .unwrap()
}

/// The same from constants, which cost next to nothing to clone.
pub fn constant_request() -> Request<Full<Bytes>> {
    Request::put(Uri::from_static(URL))
        .header(CONTENT_TYPE, HeaderValue::from_static("application/json"))
        .header(HeaderName::from_static("gstin"), HeaderValue::from_static("29AAAAA0000A1Z5"))
        .body(Full::new(Bytes::from_static(b"[]")))
        .unwrap()
}

/// A service that does nothing.
#[derive(Clone, Copy)]
pub struct Nothing;

impl<B> Service<Request<B>> for Nothing {
    type Response = Response<()>;
    type Error = Infallible;
    type Future = Ready<Result<Response<()>, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        black_box(&request);
        ready(Ok(black_box(Response::new(()))))
    }
}

/// Sends one request through a service that never has to wait.
#[inline]
pub fn call<S: Service<Request<Full<Bytes>>>>(service: &mut S, request: Make) {
    assert!(service.poll_ready(&mut Context::from_waker(Waker::noop())).is_ready());
    finish(service.call(black_box(request())));
}

#[inline]
pub fn finish<T, E>(future: impl Future<Output = Result<T, E>>) {
    let polled = pin!(future).poll(&mut Context::from_waker(Waker::noop()));
    assert!(matches!(black_box(&polled), Poll::Ready(Ok(_))));
}

pub fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}
