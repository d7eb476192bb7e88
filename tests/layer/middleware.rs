//! The reqwest middleware.

use std::{
    io,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use clear_auth::{ClearAuthMiddleware, Error, ErrorKind, testing::Fault};
use futures_util::{future::BoxFuture, stream};
use http::{Extensions, Method, Response, Version};
use reqwest::{
    Body,
    multipart::{Form, Part},
};
use reqwest_middleware::{ClientBuilder, Next};
use reqwest_retry::{RetryTransientMiddleware, policies::ExponentialBackoff};

use crate::support::servers::{TOKEN_HEADER, fake, plain_reqwest, reqwest_client, stranger};

fn streamed() -> Body {
    Body::wrap_stream(stream::iter(["a,b\n", "1,2\n"].map(io::Result::Ok)))
}

fn reason(response: &reqwest::Response) -> Option<ErrorKind> {
    response.extensions().get().map(Error::kind)
}

#[tokio::test]
async fn every_kind_of_body_is_retried_whole() {
    let clear = fake().await;
    let tokens = clear.builder().build().unwrap();
    tokens.token().await.unwrap();
    let client = reqwest_client(ClearAuthMiddleware::new(tokens));
    let put = || client.put(format!("{}/echo", clear.url())).header(TOKEN_HEADER, "stale");

    let form = Form::new().part("file", Part::stream_with_length(streamed(), 8));
    let boundary = form.boundary().to_owned();
    let disposition = "Content-Disposition: form-data; name=\"file\"";
    let cases = [
        (put(), String::new()),
        (put().body("bytes"), "bytes".into()),
        (put().body(streamed()), "a,b\n1,2\n".into()),
        (
            put().multipart(form),
            format!("--{boundary}\r\n{disposition}\r\n\r\na,b\n1,2\n\r\n--{boundary}--\r\n"),
        ),
    ];
    for (request, expected) in cases {
        clear.revoke();
        assert_eq!(request.send().await.unwrap().text().await.unwrap(), expected);
    }
    assert_eq!((clear.counts().refused, clear.counts().token_requests), (4, 5));
}

#[tokio::test]
async fn a_401_that_is_passed_on_has_its_reason() {
    let clear = fake().await;
    clear.route(Method::PUT, "/never", |_| Response::builder().status(401).body("no").unwrap());
    let tokens = clear.builder().build().unwrap();
    tokens.token().await.unwrap();
    let client = reqwest_client(ClearAuthMiddleware::new(tokens));
    let twice = client.put(format!("{}/never", clear.url())).send().await.unwrap();
    assert_eq!((reason(&twice), clear.counts().accepted), (Some(ErrorKind::Refused), 2));
    assert_eq!(twice.text().await.unwrap(), "no");
}

#[tokio::test]
async fn a_stream_past_the_limit_is_not_retried() {
    let clear = fake().await;
    let tokens = clear.builder().build().unwrap();
    tokens.token().await.unwrap();
    clear.revoke();
    let client = reqwest_client(ClearAuthMiddleware::new(tokens).replay_limit(7));
    let response =
        client.put(format!("{}/echo", clear.url())).body(streamed()).send().await.unwrap();
    assert_eq!(reason(&response), Some(ErrorKind::BodyNotReplayable));
    assert_eq!((clear.counts().accepted, clear.counts().token_requests), (0, 2));
}

#[tokio::test]
async fn another_origin_needs_no_token_and_gets_none() {
    let (clear, (url, seen)) = (fake().await, stranger().await);
    clear.set_fault(Some(Fault::IpNotAllowed));
    let client = reqwest_client(ClearAuthMiddleware::new(clear.builder().build().unwrap()));
    assert_eq!(reason(&client.put(url).body(streamed()).send().await.unwrap()), None);
    assert!(!seen.lock().unwrap()[0].contains_key(TOKEN_HEADER));
    assert_eq!(clear.counts().token_requests, 0);

    let reqwest_middleware::Error::Middleware(error) =
        client.get(clear.url()).send().await.unwrap_err()
    else {
        panic!("the error is not the middleware's");
    };
    assert_eq!(error.downcast_ref().map(Error::kind), Some(ErrorKind::IpNotAllowed));
}

#[tokio::test]
async fn it_works_on_either_side_of_reqwest_retry() {
    for retry_is_outside in [true, false] {
        let clear = fake().await;
        let failed = AtomicBool::new(false);
        clear.route(Method::PUT, "/flaky", move |request| {
            let status = if failed.swap(true, Relaxed) { 200 } else { 503 };
            Response::builder().status(status).body(request.into_body()).unwrap()
        });
        let tokens = clear.builder().build().unwrap();
        tokens.token().await.unwrap();
        clear.revoke();

        let at_once = ExponentialBackoff::builder().retry_bounds(Duration::ZERO, Duration::ZERO);
        let retry = RetryTransientMiddleware::new_with_policy(at_once.build_with_max_retries(3));
        let (client, auth) =
            (ClientBuilder::new(plain_reqwest()), ClearAuthMiddleware::new(tokens));
        let client = if retry_is_outside {
            client.with(retry).with(auth)
        } else {
            client.with(auth).with(retry)
        };

        let response =
            client.build().put(format!("{}/flaky", clear.url())).body("invoice").send().await;
        assert_eq!(response.unwrap().text().await.unwrap(), "invoice");
        let counts = clear.counts();
        assert_eq!((counts.refused, counts.accepted, counts.token_requests), (1, 2, 2));
    }
}

fn rebuild<'a>(
    request: reqwest::Request,
    extensions: &'a mut Extensions,
    next: Next<'a>,
) -> BoxFuture<'a, reqwest_middleware::Result<reqwest::Response>> {
    Box::pin(async {
        let status = next.run(request, extensions).await?.status();
        Ok(Response::builder().status(status).body("").unwrap().into())
    })
}

#[tokio::test]
async fn a_401_counts_even_if_another_middleware_has_rebuilt_it() {
    let clear = fake().await;
    let tokens = clear.builder().initial_token("revoked", None).build().unwrap();
    let client =
        ClientBuilder::new(plain_reqwest()).with(ClearAuthMiddleware::new(tokens)).with(rebuild);
    assert_eq!(
        client.build().put(format!("{}/echo", clear.url())).send().await.unwrap().status(),
        200
    );
}

#[derive(Clone)]
struct Branch(&'static str);

/// Reads a request as an adapter to a Tower service would, and puts what it saw in the body.
fn describe<'a>(
    request: reqwest::Request,
    extensions: &'a mut Extensions,
    next: Next<'a>,
) -> BoxFuture<'a, reqwest_middleware::Result<reqwest::Response>> {
    let timed = request.timeout().is_some();
    let request = http::Request::try_from(request).unwrap();
    let branch = request.extensions().get().map_or("none", |Branch(name)| name);
    let seen = format!("{branch} {:?} {timed}", request.version());
    next.run(request.map(|_| seen).try_into().unwrap(), extensions)
}

#[tokio::test]
async fn a_retry_keeps_the_extensions_of_an_http_request_unless_told_not_to() {
    let by_default = ClearAuthMiddleware::per_request();
    let told = by_default.clone().replay_extensions(false);
    for (auth, expected) in [(by_default, "Pune HTTP/1.0 true"), (told, "none HTTP/1.0 true")] {
        let clear = fake().await;
        let mut named = Extensions::new();
        named.insert(clear.builder().initial_token("revoked", None).build().unwrap());
        let client = ClientBuilder::new(plain_reqwest()).with(auth).with(describe).build();

        let request = http::Request::put(format!("{}/echo", clear.url()))
            .version(Version::HTTP_10)
            .extension(Branch("Pune"));
        let mut request = reqwest::Request::try_from(request.body("").unwrap()).unwrap();
        *request.timeout_mut() = Some(Duration::from_secs(60));
        let response = client.execute_with_extensions(request, &mut named).await.unwrap();
        assert_eq!(response.text().await.unwrap(), expected);
        assert_eq!(clear.counts().refused, 1);
    }
}
