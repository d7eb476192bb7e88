//! What HTTP asks of an intermediary, in cases that need control of the bytes on both sides.

use std::io;

use serde_json::Value;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpSocket,
    sync::mpsc,
    time::{sleep, timeout},
};

use crate::{
    harness::{Fleet, KEY, SECRET_HEADER, Server, TOKEN_PATH, eventually, json, rest, run},
    support::{
        MINUTE, ms,
        raw::{Wire, header, scripted},
        servers::TOKEN_HEADER,
    },
};

async fn gateway_to<F>(flags: &str, script: impl Fn(Wire) -> F + Send + 'static) -> (Fleet, Server)
where
    F: Future<Output = io::Result<()>> + Send + 'static,
{
    let mut fleet = Fleet::start().await;
    fleet.base_url = scripted(script).await;
    let gateway = fleet.gateway(flags).await;
    (fleet, gateway)
}

fn get(path: &str, version: &str) -> String {
    format!("GET {path} HTTP/{version}\r\n{TOKEN_HEADER}: {KEY}\r\n\r\n")
}

#[tokio::test]
async fn a_stalled_or_torn_answer_is_cut_logged_and_counted() {
    let (_fleet, gateway) = gateway_to("--upstream-timeout 2", async |mut wire| {
        let head = wire.head().await?;
        let framing = match head.contains("chunked") {
            true => "transfer-encoding: chunked\r\n\r\n1\r\na\r\n",
            false => "content-length: 2\r\n\r\na",
        };
        wire.write(format!("HTTP/1.1 200 OK\r\n{framing}")).await?;
        if head.contains("stalls") {
            wire.until_closed().await;
        }
        Ok(())
    })
    .await;
    let cases = ["/stalls", "/torn", "/chunked/stalls", "/chunked/torn"].map(async |path| {
        let [new, old] = ["1.1", "1.0"].map(async |version| {
            let (mut stream, mut answer) = (gateway.send(get(path, version)).await, Vec::new());
            let ending = timeout(MINUTE, stream.read_to_end(&mut answer)).await.unwrap();
            let answer = String::from_utf8(answer).unwrap();
            assert!(answer.contains(" 200 OK") && answer.trim_end().ends_with("\na"), "{answer}");
            // Without a length or chunks, nothing but a reset can show that the body is incomplete.
            assert_eq!(ending.is_err(), version == "1.0" && path.contains("chunked"), "{path}");
        });
        tokio::join!(new, old);
    });
    futures_util::future::join_all(cases).await;

    let metrics = gateway.get("/-/metrics", KEY).await.text().await.unwrap();
    assert!(metrics.contains(r#"requests_total{outcome="reply_failed"} 8"#), "{metrics}");
    assert!(metrics.contains("clear_auth_gateway_request_duration_seconds_count 8"), "{metrics}");
    let log = gateway.stop().await;
    assert_eq!(log.matches(r#"reply_failed "Clear's answer stalled for 2s""#).count(), 4, "{log}");
    assert_eq!(log.matches(r#"reply_failed "lost the response from"#).count(), 4, "{log}");
    assert!(!log.contains("forwarded"), "{log}");
}

#[tokio::test]
async fn an_answer_that_drips_outlasts_the_upstream_timeout() {
    let (_fleet, gateway) = gateway_to("--upstream-timeout 3", async |mut wire| {
        wire.head().await?;
        wire.write("HTTP/1.1 200 OK\r\ncontent-length: 16\r\n\r\n").await?;
        for _ in 0..16 {
            sleep(ms(250)).await;
            wire.write("a").await?;
        }
        Ok(())
    })
    .await;
    assert_eq!(gateway.get("/x", KEY).await.text().await.unwrap().len(), 16);
}

#[tokio::test]
async fn a_slow_but_steady_reader_is_served() {
    const LENGTH: usize = 16 << 20;
    let (_fleet, gateway) = gateway_to("--client-timeout 3", async |mut wire| {
        wire.head().await?;
        wire.answer("200 OK", "", &"a".repeat(LENGTH)).await
    })
    .await;
    // The gateway sees progress only when this buffer has room, so a large one would hide the reads
    // for longer than this test's short limit.
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_recv_buffer_size(16 * 1024).unwrap();
    let address = gateway.url.trim_start_matches("http://").parse().unwrap();
    let mut stream = socket.connect(address).await.unwrap();
    stream.write_all(get("/x", "1.0").as_bytes()).await.unwrap();
    for _ in 0..80 {
        stream.read_exact(&mut [0; 2048]).await.unwrap();
        sleep(ms(62)).await;
    }
    assert!(rest(stream).await.len() > LENGTH - 80 * 2048, "{}", gateway.log());
}

#[tokio::test]
async fn a_client_that_half_closes_is_answered_and_one_that_hangs_up_is_let_go() {
    let (events, mut event) = mpsc::unbounded_channel();
    let (_fleet, gateway) = gateway_to("", move |mut wire| {
        let events = events.clone();
        async move {
            if wire.head().await?.contains("/slow") {
                sleep(ms(1500)).await;
                return wire.answer("200 OK", "", "whole").await;
            }
            events.send("asked").unwrap();
            wire.until_closed().await;
            events.send("closed").map_err(io::Error::other)
        }
    })
    .await;
    let mut waiting = gateway.send(get("/slow", "1.1")).await;
    waiting.shutdown().await.unwrap();
    let gone = gateway.send(get("/never", "1.1")).await;
    assert_eq!(event.recv().await, Some("asked"));
    drop(gone);

    let answer = rest(waiting).await;
    assert!(answer.starts_with("HTTP/1.1 200 OK\r\n") && answer.ends_with("whole"), "{answer}");
    assert_eq!(timeout(MINUTE, event.recv()).await.unwrap(), Some("closed"));
    eventually(async || gateway.log().contains("ms abandoned")).await;
}

#[tokio::test]
async fn a_failure_says_whether_the_request_may_have_been_sent() {
    let (mut fleet, dropping) = gateway_to("", async |mut wire| wire.head().await.map(drop)).await;
    let hold = async |mut wire: Wire| {
        wire.until_closed().await;
        Ok(())
    };
    fleet.base_url = scripted(hold).await;
    let silent = fleet.gateway("--upstream-timeout 2").await;
    fleet.base_url = fleet.base_url.replace("http:", "https:");
    let no_handshake = fleet.gateway("--upstream-timeout 1").await;
    let closed = TcpSocket::new_v4().unwrap();
    closed.bind(([127, 0, 0, 1], 0).into()).unwrap();
    fleet.base_url = format!("http://{}", closed.local_addr().unwrap());
    let down = fleet.gateway("").await;
    let checked = run(&mut fleet.command("check")).await.stdout;
    assert_eq!(checked.matches("Connection refused").count(), 1, "{checked}");

    let cases = [
        (dropping, 502, "maybe"),
        (silent, 504, "maybe"),
        (no_handshake, 504, "no"),
        (down, 502, "no"),
    ];
    for (gateway, expected, sent) in cases {
        let request = gateway.request("POST", "/x").header(TOKEN_HEADER, KEY).body("[]");
        let response = request.send().await.unwrap();
        assert_eq!(response.headers()["x-gateway-request-sent"], sent);
        let (status, body) = json(response).await;
        let field = |name| Value::as_str(&body["errors"][0][name]).unwrap();
        assert_eq!(
            (status, field("error_code"), field("request_sent")),
            (expected, "GATEWAY-UPSTREAM", sent)
        );
        let message = field("error_message");
        assert!(
            message.matches("refused").count() <= 1 && !message.contains("client error"),
            "{message}"
        );
    }
}

#[tokio::test]
async fn urls_on_clears_origin_lead_back_through_the_gateway() {
    let (fleet, gateway) = gateway_to("", async |mut wire| {
        loop {
            let head = wire.head().await?;
            let url = header(&head, "url").unwrap();
            let headers = format!(
                "Location: {url}\r\nContent-Location: {url}\r\nLink: <a>, <{url}>; rel=next\r\n"
            );
            wire.answer("201 Created", &headers, "").await?;
        }
    })
    .await;
    let own = fleet.base_url.trim_start_matches("http://");
    let host = "host: gateway:1\r\n";
    let cases = [
        (host, format!("http://{own}/a?b#c"), Some("http://gateway:1/a?b#c")),
        (host, format!("HTTP://{own}"), Some("http://gateway:1")),
        (host, format!("//{own}?a"), Some("http://gateway:1?a")),
        (
            "host: lb\r\nx-forwarded-proto: https\r\n",
            format!("http://{own}/a"),
            Some("https://lb/a"),
        ),
        (
            "host: lb\r\nforwarded: for=a;proto=https\r\n",
            format!("http://{own}/a"),
            Some("https://lb/a"),
        ),
        ("", format!("http://{own}/a"), Some("/a")),
        ("host: a/b\r\n", format!("http://{own}//other.test"), Some("/.//other.test")),
        (host, format!("https://{own}/a"), None),
        (host, format!("http://{own}@other.test/"), None),
        (host, format!("http://other.test/?http://{own}/"), None),
        (host, "http://127.0.0.1:1/a".to_owned(), None),
        (host, "/a".to_owned(), None),
    ];
    for (headers, url, rewritten) in cases {
        let answer =
            gateway.raw("GET /x", &format!("{headers}url: {url}\r\n{TOKEN_HEADER}: {KEY}")).await;
        let url = rewritten.unwrap_or(&url);
        let link = format!("<a>, <{url}>; rel=next");
        let got =
            ["location", "content-location", "link"].map(|name| header(&answer, name).unwrap());
        assert_eq!(got, [url, url, &link]);
    }
}

#[tokio::test]
async fn announced_trailers_pass_both_ways_without_credentials() {
    let (_fleet, gateway) = gateway_to("", async |mut wire| {
        let head = wire.head().await?;
        let body = String::from_utf8(wire.body(&head).await?).unwrap();
        let token = header(&head, TOKEN_HEADER).unwrap();
        wire.write(format!(
            "HTTP/1.1 200 OK\r\ngot: {body}\r\ntrailer: sum, {TOKEN_HEADER}\r\ntransfer-encoding: chunked\r\n\r\n\
             0\r\nsum: 2 {token}\r\n{TOKEN_HEADER}: {token}\r\n\r\n"
        ))
        .await
    })
    .await;
    let request = format!(
        "{TOKEN_HEADER}: {KEY}\r\nte: trailers\r\ntrailer: {SECRET_HEADER}, sum\r\n\
         transfer-encoding: chunked\r\n\r\n1\r\na\r\n0\r\n{SECRET_HEADER}: private\r\nsum: 1"
    );
    let answer = gateway.raw("PUT /x", &request).await;
    assert_eq!(header(&answer, "got"), Some("asum: 1"), "{answer}");
    assert!(answer.ends_with(&format!("\r\n0\r\nSum: 2 {KEY}\r\n\r\n")), "{answer}");
}

#[tokio::test]
async fn an_expectation_that_the_client_did_not_make_is_not_held_against_it() {
    let (_fleet, gateway) = gateway_to("", async |mut wire| {
        let head = wire.head().await?;
        if header(&head, "expect").is_some() {
            return wire.answer("417 Expectation Failed", "", "").await;
        }
        let length = wire.body(&head).await?.len();
        wire.answer("200 OK", "", &length.to_string()).await
    })
    .await;
    let large = gateway.request("PUT", "/x").header(TOKEN_HEADER, KEY).body(vec![0; 17 << 20]);
    assert_eq!(large.send().await.unwrap().text().await.unwrap(), (17 << 20).to_string());
    for (version, status) in [("1.0", " 200 "), ("1.1", " 417 ")] {
        let headers = format!("{TOKEN_HEADER}: {KEY}\r\nexpect: 100-continue\r\ncontent-length: 1");
        let answer =
            rest(gateway.send(format!("PUT /x HTTP/{version}\r\n{headers}\r\n\r\na")).await).await;
        assert!(answer.contains(status), "{answer}");
    }
}

#[tokio::test]
async fn a_connection_header_cannot_remove_the_framing() {
    let (fleet, seen) = Fleet::recording().await;
    let gateway = fleet.gateway("").await;
    for framing in ["content-length: 2\r\n\r\n[]", "transfer-encoding: chunked\r\n\r\n2\r\n[]\r\n0"]
    {
        let headers =
            format!("{TOKEN_HEADER}: {KEY}\r\nconnection: content-length, transfer-encoding, host");
        gateway.raw("GET /x", &format!("{headers}\r\n{framing}")).await;
        assert_eq!(seen.lock().unwrap().pop().unwrap().body(), "[]");
    }
}

#[tokio::test]
async fn the_gateways_own_answers_spell_their_headers_as_servers_do() {
    let fleet = Fleet::start().await;
    let gateway = fleet.gateway("").await;
    for secret in [fleet.clear.secret(), "wrong"] {
        let answer =
            gateway.raw(&format!("GET {TOKEN_PATH}"), &format!("{SECRET_HEADER}: {secret}")).await;
        for name in ["\nContent-Type: application/json", "\nContent-Length: ", "\nDate: "] {
            assert!(answer.contains(name), "{answer}");
        }
    }
}

#[tokio::test]
async fn a_client_that_hangs_up_during_a_stalled_answer_frees_its_slot() {
    let (_fleet, gateway) = gateway_to("--max-connections 1", async |mut wire| {
        wire.head().await?;
        wire.write("HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\n[").await?;
        wire.until_closed().await;
        Ok(())
    })
    .await;
    let mut stream = gateway.send(get("/x", "1.1")).await;
    while stream.read_u8().await.unwrap() != b'[' {}
    assert_eq!(gateway.call(KEY).await, 503);
    drop(stream);
    gateway.logs("ms abandoned").await;
    assert_eq!(gateway.call(KEY).await, 200);
}

#[tokio::test]
async fn a_chunked_post_after_an_answer_in_http_1_0_keeps_its_body() {
    let (_fleet, gateway) = gateway_to("", async |mut wire| {
        loop {
            let head = wire.head().await?;
            let length = wire.body(&head).await?.len();
            let answer = "HTTP/1.0 200 OK\r\nconnection: keep-alive\r\ncontent-length: 1";
            wire.write(format!("{answer}\r\n\r\n{length}")).await?;
        }
    })
    .await;
    let request =
        format!("{TOKEN_HEADER}: {KEY}\r\ntransfer-encoding: chunked\r\n\r\n2\r\n[]\r\n0");
    for _ in 0..3 {
        assert!(gateway.raw("POST /x", &request).await.ends_with("\r\n\r\n2"));
    }
}
