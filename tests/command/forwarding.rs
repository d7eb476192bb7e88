//! What reaches Clear, and what comes back.

use axum::Router;
use http::{HeaderMap, Method, Response};

use crate::{
    harness::{Fleet, KEY, Server, TOKEN_PATH, rest},
    support::servers::{CONFIG, TOKEN_HEADER, stranger},
};

const GLS_HEADER: &str = "x-clear-auth-token";

fn sorted(headers: &HeaderMap) -> Vec<String> {
    let line =
        |(name, value): (_, &http::HeaderValue)| format!("{name}: {}", value.to_str().unwrap());
    let mut lines: Vec<_> = headers.iter().map(line).collect();
    lines.sort();
    lines
}

#[tokio::test]
async fn clear_gets_the_request_with_the_token_and_no_other_credential() {
    let (fleet, seen) = Fleet::recording().await;
    let (gateway, secret) = (fleet.gateway("").await, fleet.clear.secret());
    let request = format!(
        "GET /a%20b//c?d=%2F HTTP/1.1\r\nhost: one\r\nhost: two\r\ngstin: 1\r\ngstin: 2\r\n\
         {TOKEN_HEADER}: stale\r\n{GLS_HEADER}: {KEY}\r\nX-Clear-Client-Secret: {secret}\r\n\
         x_clear_client_secret: {secret}\r\nconnection: close, X-Hop\r\nconnection: {TOKEN_HEADER}\r\n\
         x-hop: 1\r\nkeep-alive: 1\r\nproxy-authorization: 1\r\nupgrade: h2c\r\nte: trailers\r\n\
         trailer: x-clear-client-secret\r\ntransfer-encoding: chunked\r\n\r\n\
         2\r\n[]\r\n0\r\nx-clear-client-secret: {secret}\r\n\r\n"
    );
    assert!(rest(gateway.send(request).await).await.starts_with("HTTP/1.1 200"));

    let got = seen.lock().unwrap().pop().unwrap();
    assert_eq!((got.uri().to_string().as_str(), &got.body()[..]), ("/a%20b//c?d=%2F", &b"[]"[..]));
    let host = fleet.base_url.replace("http://", "host: ");
    let token = format!("{TOKEN_HEADER}: {}", fleet.clear.token().unwrap());
    assert_eq!(
        sorted(got.headers()),
        ["gstin: 1", "gstin: 2", &host, "transfer-encoding: chunked", &token]
    );
}

#[tokio::test]
async fn paths_arrive_as_they_were_sent_and_each_with_its_header() {
    let (mut fleet, seen) = Fleet::recording().await;
    fleet.base_url += "/be";
    let gateway = fleet.gateway("").await;
    let cases = [
        ("/gsp/x", None),
        ("/be/v1/x", Some(TOKEN_HEADER)),
        (CONFIG, Some(TOKEN_HEADER)),
        ("/api/one-integration/x", Some(GLS_HEADER)),
    ];
    for (path, header) in cases {
        assert_eq!(gateway.get(path, KEY).await.status(), 200);
        let got = seen.lock().unwrap().pop().unwrap();
        let names =
            got.headers().keys().map(|name| name.as_str()).filter(|name| name.ends_with("token"));
        assert_eq!((got.uri().path(), names.collect()), (path, Vec::from_iter(header)));
        assert_eq!(fleet.token_requests(), u64::from(header.is_some()));
    }
}

#[tokio::test]
async fn only_the_base_urls_origin_is_reached() {
    let ((fleet, seen), (other, strays)) = (Fleet::recording().await, stranger().await);
    let (gateway, host) = (fleet.gateway("").await, other.trim_start_matches("http://"));
    let headers = format!("host: {host}\r\n{TOKEN_HEADER}: {KEY}");
    let cases = [
        ("GET /x".to_owned(), Ok("/x".to_owned())),
        (format!("GET {other}/x?y"), Ok("/x?y".to_owned())),
        (format!("GET {other}?y"), Ok("/?y".to_owned())),
        (format!("GET {other}//{host}/x"), Ok(format!("//{host}/x"))),
        (format!("GET /@{host}/x"), Ok(format!("/@{host}/x"))),
        (format!("GET {host}"), Err(400)),
        ("OPTIONS *".to_owned(), Err(400)),
        (format!("CONNECT {host}"), Err(405)),
        ("TRACE /x".to_owned(), Err(405)),
    ];
    for (line, expected) in cases {
        let status = gateway.raw(&line, &headers).await[9..12].parse::<u16>().unwrap();
        let arrived = seen.lock().unwrap().pop().map(|request| request.uri().to_string());
        assert_eq!(arrived.ok_or(status), expected, "{line}");
    }
    assert!(strays.lock().unwrap().is_empty());
}

#[tokio::test]
async fn the_answer_comes_back_unchanged_but_for_hops_and_the_token() {
    let (other, strays) = stranger().await;
    let location = other.clone();
    let answer = async move |headers: HeaderMap| {
        let token = headers[TOKEN_HEADER].to_str().unwrap();
        let response = Response::builder().status(307).header("location", &location);
        let response = response.header("date", "then").header("content-encoding", "gzip");
        let response =
            response.header("set-cookie", "a").header("set-cookie", format!("t={token};"));
        let response = response.header("connection", "x-hop").header("x-hop", "1");
        response.header(TOKEN_HEADER, token).body("not gzip".to_owned()).unwrap()
    };
    let fleet = Fleet::with_app(Router::new().fallback(answer)).await;
    let gateway = fleet.gateway("").await;
    for (method, body) in [("GET", "not gzip"), ("HEAD", "")] {
        let answer = gateway.raw(&format!("{method} /x"), &format!("{TOKEN_HEADER}: {KEY}")).await;
        let (head, got) = answer.split_once("\r\n\r\n").unwrap();
        let is_added = |line: &&str| line.starts_with("X-Gateway-Request-Id: ");
        let mut lines: Vec<_> = head.lines().filter(|line| !is_added(line)).collect();
        lines.sort();
        let expected = [
            "HTTP/1.1 307 Temporary Redirect",
            "connection: close",
            "content-encoding: gzip",
            "content-length: 8",
            "date: then",
            &format!("location: {other}"),
            "set-cookie: a",
            &format!("set-cookie: t={KEY};"),
        ];
        assert_eq!((&lines[..], got), (&expected[..], body));
    }
    assert!(strays.lock().unwrap().is_empty());
}

#[tokio::test]
async fn a_chunked_answer_reaches_an_old_client_whole() {
    let chunks = || futures_util::stream::iter(["one ", "two"].map(Ok::<_, std::io::Error>));
    let app = Router::new().fallback(async move || axum::body::Body::from_stream(chunks()));
    let fleet = Fleet::with_app(app).await;
    let gateway = fleet.gateway("").await;
    assert_eq!(gateway.get("/x", KEY).await.text().await.unwrap(), "one two");
    let answer =
        rest(gateway.send(format!("GET /x HTTP/1.0\r\n{TOKEN_HEADER}: {KEY}\r\n\r\n")).await).await;
    assert!(answer.ends_with("\r\n\r\none two") && !answer.contains("chunked"), "{answer}");
}

#[tokio::test]
async fn a_refused_body_is_sent_again_whole() {
    let fleet = Fleet::start().await;
    let gateway = fleet.gateway("").await;
    let body: Vec<u8> = (0..1_000_000u32).flat_map(u32::to_le_bytes).collect();
    for _ in 0..2 {
        let request = gateway.request("PUT", "/echo").header(TOKEN_HEADER, KEY).body(body.clone());
        assert!(request.send().await.unwrap().bytes().await.unwrap() == body);
        fleet.clear.revoke();
    }
    assert_eq!((fleet.token_requests(), fleet.clear.counts().refused), (2, 1));
}

#[tokio::test]
async fn each_request_has_one_log_line_and_nothing_secret_is_shown() {
    let fleet = Fleet::start().await;
    fleet.clear.route(Method::GET, "/invoices*", |_| Response::new(""));
    let (gateway, secret) = (Server::start(&mut fleet.serve("")).await, fleet.clear.secret());
    let key = gateway.key(secret).await;
    let encoded = secret.replace('/', "%2F").replace('+', "%2b");
    for path in [
        "/invoices;private?private",
        &format!("/{key}"),
        &format!("/{secret}/"),
        &format!("/{encoded}"),
    ] {
        gateway.get(path, &key).await;
    }
    gateway.raw(&format!("{key} http://me:private@127.0.0.1:1/x"), "a: private").await;
    gateway.ask("private").await;

    let mut shown = String::new();
    for name in ["live", "ready", "status", "metrics"] {
        shown += &gateway
            .get(&format!("/-/{name}"), "")
            .await
            .error_for_status()
            .unwrap()
            .text()
            .await
            .unwrap();
    }
    for expected in [
        r#""state":"ready""#,
        r#"clear_auth_gateway_requests_total{outcome="forwarded"} 4"#,
        r#"clear_auth_gateway_requests_total{outcome="unauthorized"} 2"#,
        r#"clear_auth_quota_left{manager="default"} 99999"#,
    ] {
        assert!(shown.contains(expected), "{expected} in {shown}");
    }
    let log = gateway.stop().await;
    assert_eq!(log.matches(" INFO 127.0.0.1:").count(), 7, "{log}");
    assert!(!log.contains("/-/"), "{log}");
    assert!(
        log.contains(" GET /invoices 200 ") && log.contains(&format!(" GET {TOKEN_PATH} 401 "))
    );
    for private in [&key, &secret[..20], &fleet.clear.token().unwrap(), "private"] {
        assert!(!log.contains(private) && !shown.contains(private), "{private} in {log}{shown}");
    }
}

#[tokio::test]
async fn a_key_or_secret_in_any_other_header_stays_at_the_gateway() {
    let (fleet, seen) = Fleet::recording().await;
    // As base64 for a Basic login, they are `erp:` and the key.
    let cases = [(KEY, "ZXJwOmEtZ2F0ZXdheS1rZXktZm9yLXRlc3Rz"), ("json", "ZXJwOmpzb24=")];
    for (key, login) in cases {
        let gateway = Server::start(fleet.serve("").env("CLEAR_GATEWAY_KEY", key)).await;
        let (escaped, secret) =
            (format!("%{:x}{}", key.as_bytes()[0], &key[1..]), fleet.clear.secret());
        let headers = format!(
            "{TOKEN_HEADER}: {key}\r\nauthorization: Bearer {key}\r\nauthorization: basic {login}\r\n\
             x-api-key: {key}\r\ncookie: a=b; key={escaped}\r\ncookie: c=d\r\nx-secret: [{secret}]\r\n\
             accept: application/json"
        );
        assert!(gateway.raw("GET /x", &headers).await.starts_with("HTTP/1.1 200"));
        let mut got = seen.lock().unwrap().pop().unwrap();
        got.headers_mut().remove(TOKEN_HEADER);
        got.headers_mut().remove("host");
        assert_eq!(sorted(got.headers()), ["accept: application/json", "cookie: c=d"]);
    }
}

#[tokio::test]
async fn valid_till_is_null_only_if_the_real_token_never_expires() {
    let fleet = Fleet::start().await;
    let gateway = fleet.gateway("").await;
    let grant = gateway.ask(fleet.clear.secret()).await.1;
    let stated = grant["valid_till"].as_str().unwrap();
    assert!(stated.len() == "2023-04-11T20:21:24+00:00".len() && stated.ends_with("+00:00"));
    let in_an_hour = jiff::Timestamp::now() + jiff::SignedDuration::from_hours(1);
    assert!(stated.parse::<jiff::Timestamp>().unwrap() > in_an_hour, "{stated}");

    let fleet = Fleet::start().await;
    fleet.clear.set_lifetime(None);
    let (status, grant) = fleet.gateway("").await.ask(fleet.clear.secret()).await;
    assert_eq!((status, grant.get("valid_till")), (200, Some(&serde_json::Value::Null)));
}
