//! Streamed bodies, against a server that answers 401 while they are still being sent.

use std::{
    convert::Infallible,
    sync::{Arc, Mutex},
};

use axum::{Router, extract::Request as Incoming, response::IntoResponse};
use bytes::Bytes;
use clear_auth::{ClearAuthLayer, ErrorKind, testing::FakeClear};
use futures_util::{StreamExt, stream};
use http::{HeaderMap, Request, StatusCode};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use tokio::sync::mpsc;
use tower::{BoxError, Layer, Service, ServiceExt};

use crate::support::{
    reason,
    servers::{TOKEN_HEADER, fake, hyper_client, serve},
};

/// Refuses the first request once it has read a frame, and keeps its body open. Echoes the next.
async fn refusing_midway(clear: &FakeClear, arrived: mpsc::UnboundedSender<()>) -> String {
    let first_token = clear.token().unwrap();
    let held = Arc::new(Mutex::new(Vec::new()));
    serve(Router::new().fallback(async move |request: Incoming| {
        let (head, mut body) = request.into_parts();
        if head.headers[TOKEN_HEADER] == first_token {
            body.frame().await;
            held.lock().unwrap().push(body);
            return StatusCode::UNAUTHORIZED.into_response();
        }
        arrived.send(()).unwrap();
        let body = body.collect().await.unwrap();
        (body.trailers().cloned().unwrap(), body.to_bytes()).into_response()
    }))
    .await
}

#[tokio::test]
async fn a_401_midway_replays_the_same_bytes_and_trailers() {
    let clear = fake().await;
    clear.builder().build().unwrap().token().await.unwrap();
    let (arrived, mut retry_arrived) = mpsc::unbounded_channel();
    let url = refusing_midway(&clear, arrived).await;
    let tokens = clear.builder().allow_origin(&url).build().unwrap();

    // The rest exists only once the retry has begun, so nothing can have been buffered ahead.
    let rest = async move {
        retry_arrived.recv().await;
        let trailers = HeaderMap::from_iter([("sum".parse().unwrap(), 42.into())]);
        stream::iter([Frame::data(Bytes::from(", second part")), Frame::trailers(trailers)])
    };
    let frames =
        stream::iter([Frame::data("first part".into())]).chain(stream::once(rest).flatten());
    let body = StreamBody::new(frames.map(Ok::<_, BoxError>)).boxed_unsync();
    let request = Request::put(url).header("trailer", "sum").body(body).unwrap();

    let mut client = ClearAuthLayer::new(tokens).streaming().layer(hyper_client());
    // In an async block, to show that the future is `Send` with a `BoxError` in its type.
    let response = tokio::spawn(async move { client.call(request).await }).await.unwrap().unwrap();
    assert_eq!(response.headers()["sum"], "42");
    assert_eq!(response.collect().await.unwrap().to_bytes(), "first part, second part");
}

#[tokio::test]
async fn past_the_limit_the_caller_gets_the_401_and_the_token_is_renewed() {
    let clear = fake().await;
    let tokens = clear.builder().build().unwrap();
    let client =
        ClearAuthLayer::new(tokens.clone()).streaming().replay_limit(1000).layer(hyper_client());
    let upload = |size| {
        let frames = stream::repeat_with(|| Ok::<_, Infallible>(Frame::data(Bytes::from("x"))));
        client
            .clone()
            .oneshot(Request::put("/echo").body(StreamBody::new(frames.take(size))).unwrap())
    };
    assert_eq!(upload(5000).await.unwrap().collect().await.unwrap().to_bytes().len(), 5000);

    clear.revoke();
    assert_eq!(upload(1000).await.unwrap().collect().await.unwrap().to_bytes().len(), 1000);

    clear.revoke();
    let response = upload(1001).await.unwrap();
    assert_eq!(response.status(), 401);
    assert_eq!(reason(&response), Some(ErrorKind::BodyNotReplayable));
    assert_eq!(clear.token().as_deref(), Some(tokens.token().await.unwrap().expose()));
    assert_eq!((clear.counts().token_requests, clear.counts().accepted), (3, 2));
}
