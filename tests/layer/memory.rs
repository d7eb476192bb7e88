//! The bound on what a whole process records.

use std::convert::Infallible;

use bytes::Bytes;
use clear_auth::{ClearAuthLayer, ErrorKind, ReplayBody};
use futures_util::{future::join_all, stream};
use http::{Request, Response};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use tokio::sync::Barrier;
use tower::{BoxError, Layer, ServiceExt};

use crate::support::{
    process::{is_child, rerun},
    reason,
    servers::{TOKEN_HEADER, fake},
};

static MEBIBYTE: [u8; 1 << 20] = [7; 1 << 20];

/// Refuses `count` uploads once all have been read, and says how many were retried.
async fn retried(count: usize, mebibytes: usize) -> usize {
    let clear = fake().await;
    let tokens = clear.builder().build().unwrap();
    let (first, all_read) = (&tokens.token().await.unwrap(), &Barrier::new(count));
    let server = tower::service_fn(async |request: Request<ReplayBody>| {
        let is_first = request.headers()[TOKEN_HEADER] == first.expose();
        let (mut body, mut len) = (request.into_body(), 0);
        while let Some(frame) = body.frame().await {
            len += frame?.data_ref().map_or(0, Bytes::len);
        }
        assert_eq!(len, mebibytes << 20);
        if is_first {
            all_read.wait().await;
        }
        Ok::<_, BoxError>(Response::builder().status(if is_first { 401 } else { 200 }).body(())?)
    });
    let client = ClearAuthLayer::new(tokens.clone()).streaming().layer(server);
    let uploads = (0..count).map(|_| {
        let frame = |_| Ok::<_, Infallible>(Frame::data(Bytes::from_static(&MEBIBYTE)));
        client
            .clone()
            .oneshot(Request::new(StreamBody::new(stream::iter((0..mebibytes).map(frame)))))
    });
    let responses: Vec<_> = join_all(uploads).await.into_iter().map(Result::unwrap).collect();
    let (retried, refused): (Vec<_>, Vec<_>) =
        responses.iter().partition(|response| response.status() == 200);
    for response in refused {
        assert_eq!(reason(response), Some(ErrorKind::BodyNotReplayable));
        let text = response.extensions().get::<clear_auth::Error>().unwrap().to_string();
        assert!(text.contains("the process's replay limit"), "{text}");
    }
    retried.len()
}

/// In a process of its own, because the bound would reach the other tests.
#[tokio::test]
async fn past_it_bodies_go_through_and_only_lose_their_retry() {
    if !is_child() {
        let mut child = rerun("memory::past_it_bodies_go_through_and_only_lose_their_retry");
        let output = child.output().await.unwrap();
        return assert!(String::from_utf8_lossy(&output.stdout).contains("1 passed"), "{output:?}");
    }
    assert_eq!(retried(100, 15).await, 256 / 15);
    ReplayBody::set_process_limit(6 << 20);
    assert_eq!(retried(5, 4).await, 1);
    // Every byte has been given back.
    assert_eq!(retried(5, 2).await, 3);
}
