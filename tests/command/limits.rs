//! Clients that are too many, too slow or too large. Each limit is set to its least, one second.

use axum::{Router, body::Body};
use bytes::Bytes;
use futures_util::stream;
use tokio::{
    io::AsyncWriteExt,
    time::{sleep, timeout},
};

use crate::{
    harness::{Fleet, KEY, announced, eventually, json, rest},
    support::{
        MINUTE, ms,
        process::signal,
        servers::{CONFIG, TOKEN_HEADER, plain_reqwest},
    },
};

fn put(length: usize, key: &str) -> String {
    format!("PUT /echo HTTP/1.1\r\n{TOKEN_HEADER}: {key}\r\ncontent-length: {length}\r\n\r\n")
}

#[tokio::test]
async fn a_head_that_is_too_large_or_malformed_is_refused() {
    let fleet = Fleet::start().await;
    let gateway = fleet.gateway("").await;
    let cases = [
        (format!("a: {}", "a".repeat(31 * 1024)), 200),
        (format!("a: {}", "a".repeat(33 * 1024)), 431),
        (format!("a: {}", "a".repeat(4 << 20)), 431),
        (["a: a"; 101].join("\r\n"), 431),
        ("no colon".to_owned(), 400),
        ("content-length: 1\r\ncontent-length: 2".to_owned(), 400),
    ];
    for (headers, status) in cases {
        let answer = gateway
            .raw(&format!("GET {CONFIG}"), &format!("{TOKEN_HEADER}: {KEY}\r\n{headers}"))
            .await;
        assert!(answer.starts_with(&format!("HTTP/1.1 {status}")), "{answer}");
    }
    assert_eq!(gateway.stop().await.matches(" - - 431 ").count(), 3);
}

#[tokio::test]
async fn a_connection_past_the_limit_gets_503_but_health_checks_pass() {
    let fleet = Fleet::start().await;
    let gateway = fleet.gateway("--max-connections 2").await;
    let held = [gateway.send(put(2, KEY) + "[").await, gateway.send(put(2, KEY) + "[").await];
    eventually(async || fleet.token_requests() == 1).await;
    let response = gateway.get(CONFIG, KEY).await;
    assert_eq!(response.headers()["retry-after"], "1");
    let (status, body) = json(response).await;
    assert_eq!((status, &body["errors"][0]["error_code"]), (503, &"GATEWAY-BUSY".into()));
    assert_eq!(gateway.get("/-/live", "").await.status(), 200);

    drop(held);
    eventually(async || gateway.get(CONFIG, KEY).await.status() == 200).await;
}

#[tokio::test]
async fn a_slow_head_or_a_stalled_body_gets_408() {
    let fleet = Fleet::start().await;
    let gateway = fleet.gateway("--client-timeout 1").await;
    let (silent, body) = (gateway.send("").await, gateway.send(put(2, KEY) + "[").await);
    let mut dripping = gateway.send("GET /-/live HTTP/1.1\r\n\r\nGET / HTTP/1.1\r\na: ").await;
    eventually(async || {
        dripping.write_all(b"a").await.is_err() || gateway.log().contains("head was too slow")
    })
    .await;
    for stream in [silent, body] {
        assert!(rest(stream).await.starts_with("HTTP/1.1 408"));
    }
    assert!(rest(dripping).await.contains("live\nHTTP/1.1 408"));
}

#[tokio::test]
async fn an_idle_connection_and_a_steady_upload_outlast_the_limits() {
    let fleet = Fleet::start().await;
    let gateway = fleet.gateway("--client-timeout 3 --upstream-timeout 3").await;
    let mut idle = gateway.send("GET /-/live HTTP/1.1\r\n\r\n").await;
    let mut steady = gateway.send(put(16, KEY)).await;
    for _ in 0..16 {
        sleep(ms(250)).await;
        steady.write_all(b"a").await.unwrap();
    }
    for stream in [&mut idle, &mut steady] {
        stream.write_all(b"GET /-/live HTTP/1.1\r\nconnection: close\r\n\r\n").await.unwrap();
    }
    for stream in [idle, steady] {
        assert_eq!(rest(stream).await.matches("HTTP/1.1 200").count(), 2);
    }
}

#[tokio::test]
async fn a_client_that_stops_reading_is_cut_off() {
    let endless =
        || stream::repeat_with(|| Ok::<_, std::io::Error>(Bytes::from_static(&[0; 65536])));
    let fleet =
        Fleet::with_app(Router::new().fallback(async move || Body::from_stream(endless()))).await;
    let gateway = fleet.gateway("--client-timeout 1 --max-connections 1").await;
    let _unread = gateway.send(put(0, KEY)).await;
    eventually(async || gateway.log().contains("stopped reading")).await;
    eventually(async || gateway.get("/x", "").await.status() == 401).await;
}

#[tokio::test]
async fn a_refusal_reaches_a_client_that_reads_only_after_sending() {
    let fleet = Fleet::start().await;
    let (gateway, length) = (fleet.gateway("").await, 32 << 20);
    let stream = gateway.send(put(length, "wrong") + &"a".repeat(length)).await;
    assert!(rest(stream).await.starts_with("HTTP/1.1 401"));
}

#[tokio::test]
async fn a_body_that_ends_early_never_passes_for_whole() {
    let (fleet, seen) = Fleet::recording().await;
    let gateway = fleet.gateway("").await;
    let head =
        format!("PUT /x HTTP/1.1\r\n{TOKEN_HEADER}: {KEY}\r\ntransfer-encoding: chunked\r\n\r\n");
    for ending in ["", "not a chunk\r\n"] {
        let mut stream = gateway.send(format!("{head}1\r\n[\r\n{ending}")).await;
        stream.shutdown().await.unwrap();
        assert!(!rest(stream).await.contains("200 OK"));
    }
    assert_eq!(gateway.stop().await.matches(" PUT /x ").count(), 2);
    assert!(seen.lock().unwrap().is_empty());
}

#[tokio::test]
async fn a_log_that_nobody_reads_holds_up_no_request() {
    let fleet = Fleet::start().await;
    let mut child = fleet.serve("").spawn().unwrap();
    let (url, client) = (announced(&mut child).await.unwrap(), plain_reqwest());
    for _ in 0..5000 {
        client.get(format!("{url}/{}", "a".repeat(500))).send().await.unwrap();
    }
    let metrics =
        client.get(format!("{url}/-/metrics")).send().await.unwrap().text().await.unwrap();
    let lost = metrics.split("\nclear_auth_gateway_log_lines_lost_total ").nth(1).unwrap();
    assert!(!lost.starts_with('0'), "{metrics}");
}

#[tokio::test]
async fn a_burst_of_connections_waits_in_the_backlog_and_is_served_even_by_a_stopping_gateway() {
    let fleet = Fleet::start().await;
    let mut gateway = fleet.gateway("").await;
    signal(&gateway.child, "STOP").await;
    let mut burst = Vec::new();
    for _ in 0..400 {
        let request = gateway.send("GET /-/live HTTP/1.1\r\nconnection: close\r\n\r\n");
        burst.push(timeout(MINUTE, request).await.expect("the backlog is full"));
    }
    signal(&gateway.child, "TERM").await;
    signal(&gateway.child, "CONT").await;
    for stream in burst {
        assert!(rest(stream).await.starts_with("HTTP/1.1 200"));
    }
    assert_eq!(gateway.exit_code().await, 0);
}
