//! Our errors and time limits, among other crates' wrappers.

use std::{io, time::Duration};

use clear_auth::{ClearAuthMiddleware, Error, ErrorKind, TokenManager, testing::Fault};
use futures_util::future::BoxFuture;
use http::{Extensions, Request, Response};
use reqwest_middleware::{ClientBuilder, Next};
use reqwest_retry::{
    DefaultRetryableStrategy, RetryTransientMiddleware, Retryable, RetryableStrategy,
    policies::ExponentialBackoff,
};
use tokio::time::{Instant, sleep};
use tower::BoxError;

use crate::support::{
    SECOND, ms,
    servers::{CONFIG, fake, plain_reqwest},
};

struct TokenFaults;

impl RetryableStrategy for TokenFaults {
    fn handle(&self, result: &reqwest_middleware::Result<reqwest::Response>) -> Option<Retryable> {
        match result.as_ref().err().and_then(|error| Error::find(error)) {
            Some(error) if error.is_transient() => Some(Retryable::Transient),
            _ => DefaultRetryableStrategy.handle(result),
        }
    }
}

#[tokio::test]
async fn the_error_is_found_under_any_wrapper() {
    for (fault, kind) in
        [(Fault::IpNotAllowed, ErrorKind::IpNotAllowed), (Fault::ServerError, ErrorKind::Server)]
    {
        let clear = fake().await;
        clear.set_fault(Some(fault));
        let tokens = clear.builder().build().unwrap();
        let at_once = ExponentialBackoff::builder().retry_bounds(Duration::ZERO, Duration::ZERO);
        let policy = at_once.build_with_max_retries(1);
        let retrying = ClientBuilder::new(plain_reqwest())
            .with(RetryTransientMiddleware::new_with_policy_and_strategy(policy, TokenFaults))
            .with(ClearAuthMiddleware::new(tokens.clone()))
            .build();
        let retried = async || retrying.get(tokens.url(CONFIG)).send().await.unwrap_err();
        assert_eq!(retried().await.to_string().contains("1 retries"), kind == ErrorKind::Server);

        let (client, get) = (tokens.client().unwrap(), || Request::new(String::new()));
        let boxed = async || client.send(get()).await.unwrap_err();
        let errors: [BoxError; 7] = [
            boxed().await,
            client.fetch(get()).await.unwrap_err().into(),
            io::Error::other(boxed().await).into(),
            anyhow::Error::from_boxed(boxed().await).into(),
            anyhow::Error::from_boxed(boxed().await).context("filing").into(),
            retried().await.into(),
            anyhow::Error::from(retried().await).into(),
        ];
        for (row, error) in errors.iter().enumerate() {
            let found =
                Error::find(&**error).map(|fault| (fault.kind(), fault.retry_at().is_some()));
            assert_eq!(found, Some((kind, true)), "row {row}");
        }
    }
}

/// Stands in for Clear. It takes 100 ms to refuse the token "dead", and tells any other the time that
/// its request has left.
fn answer<'a>(
    request: reqwest::Request,
    _: &'a mut Extensions,
    _: Next<'a>,
) -> BoxFuture<'a, reqwest_middleware::Result<reqwest::Response>> {
    Box::pin(async move {
        let mut response = Response::new(format!("{:?}", request.timeout().unwrap()));
        if request.headers().values().any(|value| value == "dead") {
            sleep(ms(100)).await;
            *response.status_mut() = http::StatusCode::UNAUTHORIZED;
        }
        Ok(response.into())
    })
}

#[tokio::test(start_paused = true)]
async fn a_requests_timeout_covers_its_waits_for_a_token() {
    let cases = [
        (None, 6 * SECOND, Err(ErrorKind::Timeout), 500),
        (Some("dead"), 6 * SECOND, Err(ErrorKind::Timeout), 500),
        (None, ms(300), Ok("200ms"), 300),
        (Some("dead"), ms(300), Ok("100ms"), 400),
    ];
    for (row, (initial, delay, expected, took)) in cases.into_iter().enumerate() {
        let endpoint = tower::service_fn(move |_: Request<String>| async move {
            sleep(delay).await;
            io::Result::Ok(Response::new(r#"{"access_token":"new","valid_till":null}"#.to_owned()))
        });
        let mut builder = TokenManager::builder("https://clear.test", format!("timeout-{row}"))
            .transport(clear_auth::Transport::from_service(endpoint));
        if let Some(token) = initial {
            builder = builder.initial_token(token, None);
        }
        let tokens = builder.build().unwrap();
        let auth = ClearAuthMiddleware::new(tokens.clone());
        let client = ClientBuilder::new(plain_reqwest()).with(auth).with(answer).build();

        let start = Instant::now();
        let outcome = match client.get(tokens.url(CONFIG)).timeout(ms(500)).send().await {
            Ok(it) if it.status() == 401 => Err(it.extensions().get::<Error>().unwrap().kind()),
            Ok(response) => Ok(response.text().await.unwrap()),
            Err(error) => Err(Error::find(&error).unwrap().kind()),
        };
        assert_eq!((outcome, start.elapsed()), (expected.map(String::from), ms(took)), "row {row}");
        sleep(delay).await;
        assert_eq!(tokens.token().await.unwrap().expose(), "new");
        assert_eq!(tokens.status().quota_used(), 1);
    }
}
