//! 64 callers on each stack go through 20 rotations, over real sockets.

use std::sync::Arc;

use axum::{Router, body::Body, extract::Request as Incoming};
use bytes::Bytes;
use clear_auth::{ClearAuthLayer, ClearAuthMiddleware, TokenManager, testing::FakeClear};
use futures_util::future::BoxFuture;
use http::Request;
use http_body_util::{BodyExt, Full};
use tokio::{sync::watch, task::JoinSet};
use tower::{Layer, ServiceExt};

use crate::support::servers::{fake, hyper_client, plain_reqwest, reqwest_client, serve};

const CALLERS: usize = 64;
const ROTATIONS: u64 = 20;

/// Puts a body to `/echo`, and gives back what was echoed.
type Echo = dyn Fn(Bytes) -> BoxFuture<'static, Bytes> + Send + Sync;

async fn through_rotations(clear: &FakeClear, tokens: &TokenManager, echo: Arc<Echo>) {
    tokens.token().await.unwrap();
    let (mut callers, mut progress) = (JoinSet::new(), Vec::new());
    for caller in 0..CALLERS {
        let (echo, (done, calls)) = (echo.clone(), watch::channel(0_usize));
        progress.push(calls);
        callers.spawn(async move {
            for call in 1.. {
                let body =
                    Bytes::from(format!("{caller}:{call},").repeat(1 + (caller * call) % 3000));
                assert_eq!(echo(body.clone()).await, body);
                if done.send(call).is_err() {
                    break;
                }
            }
        });
    }
    for rotation in 0..ROTATIONS {
        if rotation % 2 == 0 {
            clear.revoke();
        } else {
            tokens.rotate().await.unwrap();
        }
        // A call has one retry, so it must not span two rotations.
        let before: Vec<usize> = progress.iter().map(|calls| *calls.borrow()).collect();
        for (calls, before) in progress.iter_mut().zip(before) {
            calls.wait_for(|now| *now >= before + 2).await.expect("a caller failed");
        }
    }
    drop(progress);
    callers.join_all().await;
    assert_eq!(clear.counts().token_requests, 1 + ROTATIONS);
    assert!(clear.counts().refused >= ROTATIONS / 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn hyper() {
    let clear = fake().await;
    let tokens = clear.builder().build().unwrap();
    let client = ClearAuthLayer::new(tokens.clone()).layer(hyper_client());
    let echo: Arc<Echo> = Arc::new(move |body| {
        let response = client.clone().oneshot(Request::put("/echo").body(Full::new(body)).unwrap());
        Box::pin(async { response.await.unwrap().collect().await.unwrap().to_bytes() })
    });
    through_rotations(&clear, &tokens, echo).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn axum() {
    let clear = fake().await;
    let tokens = clear.builder().build().unwrap();
    let client = ClearAuthLayer::new(tokens.clone()).streaming().layer(hyper_client());
    let forward =
        async move |request: Incoming| client.oneshot(request).await.unwrap().map(Body::new);
    let (url, browser) = (serve(Router::new().fallback(forward)).await, plain_reqwest());
    let echo: Arc<Echo> = Arc::new(move |body| {
        let response = browser.put(format!("{url}/echo")).body(body).send();
        Box::pin(async { response.await.unwrap().bytes().await.unwrap() })
    });
    through_rotations(&clear, &tokens, echo).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn reqwest() {
    let clear = fake().await;
    let tokens = clear.builder().build().unwrap();
    let client = reqwest_client(ClearAuthMiddleware::new(tokens.clone()));
    let url = format!("{}/echo", clear.url());
    let echo: Arc<Echo> = Arc::new(move |body| {
        let streamed = body.len() % 2 == 0;
        let body = if streamed { reqwest::Body::wrap(Full::new(body)) } else { body.into() };
        let response = client.put(&url).body(body).send();
        Box::pin(async { response.await.unwrap().bytes().await.unwrap() })
    });
    through_rotations(&clear, &tokens, echo).await;
}
