//! How the ready client keeps connections, and what it does when a server closes one.

use std::{
    io::{self, Write},
    net::TcpListener,
    sync::{
        Arc, Barrier, Mutex,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    thread,
};

use bytes::Bytes;
use clear_auth::{Client, ConnectionPool, TokenManager, Transport};
use futures_util::{StreamExt, stream};
use http::{Request, Version};
use http_body::Frame;
use http_body_util::{BodyExt, Full, StreamBody};
use tokio::{sync::mpsc, time::timeout};

use crate::support::{
    MINUTE,
    raw::{header, scripted},
    servers::{TOKEN_HEADER, fake},
};

/// For each request that arrived, how many came before it on its connection.
type Arrivals = Arc<Mutex<Vec<usize>>>;

/// Answers with `headers`, but closes instead if `/stale` is asked for on a used connection.
async fn server(headers: &'static str) -> (String, Arrivals) {
    let arrivals = Arrivals::default();
    let log = arrivals.clone();
    let url = scripted(move |mut wire| {
        let log = log.clone();
        async move {
            for earlier in 0.. {
                let head = wire.head().await?;
                wire.body(&head).await?;
                log.lock().unwrap().push(earlier);
                if head.contains("/never") || (head.contains("/stale") && earlier > 0) {
                    break;
                }
                wire.answer("200 OK", headers, if head.starts_with("HEAD") { "" } else { "a" })
                    .await?;
            }
            Ok(())
        }
    });
    (url.await, arrivals)
}

fn manager(url: &str) -> TokenManager {
    TokenManager::from_access_token(url, "a-token").build().unwrap()
}

async fn call(client: &Client, method: &str, path: &str, body: &str) -> bool {
    let request = Request::builder().method(method).uri(path).body(body.to_owned());
    client.fetch(request.unwrap()).await.is_ok()
}

#[tokio::test]
async fn only_a_safe_request_is_sent_again_when_a_kept_connection_closes() {
    let cases: [(_, _, _, _, &[usize]); 8] = [
        ("GET", "/stale", "", true, &[1, 0]),
        ("HEAD", "/stale", "", true, &[1, 0]),
        ("GET", "/stale", "a body", true, &[0]),
        ("GET", "/never", "", false, &[1, 0]),
        ("POST", "/stale", "", false, &[1]),
        ("POST", "/stale", "[]", false, &[1]),
        ("PUT", "/stale", "[]", false, &[1]),
        ("DELETE", "/stale", "", false, &[1]),
    ];
    for (method, path, body, succeeds, expected) in cases {
        let (url, arrivals) = server("").await;
        let client = manager(&url).client().unwrap();
        // Two kept connections, so that the second try could wrongly take the other.
        tokio::join!(call(&client, "GET", "/", ""), call(&client, "GET", "/", ""));
        assert_eq!(call(&client, method, path, body).await, succeeds, "{method} {path}");
        assert_eq!(arrivals.lock().unwrap()[2..], *expected, "{method} {path}");
    }
}

#[tokio::test]
async fn a_token_request_is_never_sent_again() {
    let (url, arrivals) = server("").await;
    let client = manager(&url).client().unwrap();
    assert!(call(&client, "GET", "/", "").await);
    let request = Request::get("/stale").header("x-clear-client-secret", "s").body(String::new());
    assert!(!client.fetch(request.unwrap()).await.unwrap_err().is_connect());
    assert_eq!(*arrivals.lock().unwrap(), [0, 1]);
}

#[tokio::test]
async fn an_upload_that_is_refused_unread_is_answered_or_retried() {
    let clear = Arc::new(fake().await);
    let issuer = clear.clone();
    let url = scripted(move |mut wire| {
        let issuer = issuer.clone();
        async move {
            let head = wire.head().await?;
            if header(&head, TOKEN_HEADER) != issuer.token().as_deref() {
                return wire.answer("401 Unauthorized", "", "").await;
            }
            if head.contains("/too-large") {
                return wire.answer("413 Too Large", "", "send less").await;
            }
            let length = wire.body(&head).await?.len();
            wire.answer("200 OK", "connection: close\r\n", &length.to_string()).await
        }
    });
    let body = Full::new(Bytes::from(vec![0; 4 << 20]));
    let builder = TokenManager::builder(url.await, clear.secret());
    let builder = builder.token_url(format!("{}/integration/v1/authz/token", clear.url()));
    let tokens = builder.quota(clear_auth::Quota::per_day(100_000)).build().unwrap();
    let client = tokens.client().unwrap();
    let post = async |path| {
        let response = client.fetch(Request::post(path).body(body.clone()).unwrap()).await.unwrap();
        (response.status().as_u16(), response.into_body())
    };
    for _ in 0..10 {
        assert_eq!(post("/too-large").await, (413, "send less".into()));
    }
    clear.revoke();
    assert_eq!(post("/").await, (200, "4194304".into()));
}

#[tokio::test]
async fn the_connection_of_a_refused_upload_is_closed_before_the_retry_goes_on() {
    let (clear, both) = (fake().await, Arc::new(tokio::sync::Barrier::new(2)));
    let refused = Arc::new(AtomicBool::new(false));
    let url = scripted(move |mut wire| {
        let (refused, both) = (refused.clone(), both.clone());
        async move {
            wire.head().await?;
            if refused.swap(true, SeqCst) {
                both.wait().await;
                both.wait().await;
                return wire.answer("200 OK", "", "").await;
            }
            wire.answer("401 Unauthorized", "", "").await?;
            // The upload sticks until the retry has arrived, which then waits for this close.
            both.wait().await;
            wire.until_closed().await;
            both.wait().await;
            Ok(())
        }
    });
    let builder = TokenManager::builder(url.await, clear.secret());
    let tokens = builder.token_url(format!("{}/integration/v1/authz/token", clear.url())).build();
    let client = tokens.unwrap().client_builder().timeout(MINUTE / 6).build().unwrap();
    let request = Request::post("/").body(Full::new(Bytes::from(vec![0; 16 << 20]))).unwrap();
    assert_eq!(client.send(request).await.unwrap().status(), 200);
}

#[tokio::test]
async fn an_upload_that_is_accepted_unread_does_not_keep_its_connection_for_ever() {
    let url = scripted(async |mut wire| {
        wire.head().await?;
        wire.answer("200 OK", "", "").await?;
        std::future::pending().await
    });
    let url = url.await;
    for keeps_client in [true, false] {
        let (client, upload) = (manager(&url).client().unwrap(), Bytes::from(vec![0; 16 << 20]));
        let request = Request::post("/").body(Full::new(upload.clone())).unwrap();
        assert_eq!(client.fetch(request).await.unwrap().status(), 200);
        let _kept = keeps_client.then_some(client);
        tokio::time::pause();
        tokio::time::sleep(MINUTE / 2).await;
        assert!(!upload.is_unique(), "the upload had no time to finish");
        tokio::time::sleep(MINUTE * 2).await;
        assert!(upload.is_unique(), "the connection still holds the upload");
        tokio::time::resume();
    }
}

#[tokio::test]
async fn an_answer_is_read_although_a_write_fails_first() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let (server_step, body_step) = {
        let step = Arc::new(Barrier::new(2));
        (step.clone(), step)
    };
    thread::spawn(move || {
        let mut stream = listener.accept().unwrap().0;
        server_step.wait();
        stream.peek(&mut [0]).unwrap();
        stream.write_all(b"HTTP/1.1 413 Too Large\r\ncontent-length: 4\r\n\r\nless").unwrap();
        drop(stream);
        server_step.wait();
    });
    // The body blocks the runtime's only thread while the server answers and closes, so the client
    // writes again before it can learn that there is something to read.
    let chunks = stream::iter([false, true]).then(move |blocks| {
        let step = body_step.clone();
        async move {
            if blocks {
                tokio::task::yield_now().await;
                step.wait();
                step.wait();
            }
            Ok::<_, io::Error>(Frame::data(Bytes::from_static(b"chunk")))
        }
    });
    let request = Request::post("/").body(StreamBody::new(chunks)).unwrap();
    let response = manager(&url).client().unwrap().fetch(request).await.unwrap();
    assert_eq!((response.status().as_u16(), &response.body()[..]), (413, &b"less"[..]));
}

#[tokio::test]
async fn a_pool_is_shared_only_under_the_same_proxy_and_roots() {
    let ((url, arrivals), pool) = (server("").await, ConnectionPool::new());
    let elsewhere = Transport::builder().proxy("http://127.0.0.1:1").build().unwrap();
    let other = TokenManager::builder(&url, "s").exclude_path("/").transport(elsewhere).build();
    for tokens in [manager(&url), manager(&url), other.unwrap(), manager(&url)] {
        let client = tokens.client_builder().pool(pool.clone()).build().unwrap();
        // The body is left unread, which must not cost the connection.
        client.send(Request::get("/").body(String::new()).unwrap()).await.unwrap();
    }
    assert_eq!(*arrivals.lock().unwrap(), [0, 1, 0, 2]);
}

#[tokio::test]
async fn a_connection_is_not_used_near_the_servers_idle_limit() {
    let (url, arrivals) = server("keep-alive: timeout=5, max=100\r\n").await;
    let client = manager(&url).client().unwrap();
    for idle in [0, 2, 4] {
        tokio::time::pause();
        tokio::time::advance(std::time::Duration::from_secs(idle)).await;
        tokio::time::resume();
        assert!(call(&client, "POST", "/", "[]").await);
    }
    assert_eq!(*arrivals.lock().unwrap(), [0, 1, 0]);
}

#[tokio::test]
async fn a_busy_connection_is_replaced_after_a_minute() {
    let (url, arrivals) = server("").await;
    let client = manager(&url).client().unwrap();
    for _ in 0..5 {
        assert!(call(&client, "POST", "/", "[]").await);
        tokio::time::pause();
        tokio::time::advance(MINUTE * 2 / 5).await;
        tokio::time::resume();
    }
    assert_eq!(*arrivals.lock().unwrap(), [0, 1, 2, 0, 1]);
}

/// Answers each request with its `Content-Length` and its body, in this `version` of HTTP.
async fn echo(version: &'static str) -> Client {
    let url = scripted(move |mut wire| async move {
        loop {
            let head = wire.head().await?;
            let body = String::from_utf8(wire.body(&head).await?).unwrap();
            let echo = format!("{} {body}", header(&head, "content-length").unwrap_or("none"));
            let headers = format!("connection: keep-alive\r\ncontent-length: {}", echo.len());
            wire.write(format!("HTTP/{version} 200 OK\r\n{headers}\r\n\r\n{echo}")).await?;
        }
    });
    manager(&url.await).client().unwrap()
}

#[tokio::test]
async fn a_chunked_body_is_sent_whole_whatever_met_http_1_0() {
    let client = echo("1.0").await;
    for version in [Version::HTTP_11, Version::HTTP_11, Version::HTTP_10] {
        let chunks = stream::iter([Ok::<_, io::Error>(Frame::data(Bytes::from("invoice")))]);
        let request = Request::post("/").version(version).body(StreamBody::new(chunks));
        assert_eq!(client.fetch(request.unwrap()).await.unwrap().body(), "none invoice");
    }
}

#[tokio::test]
async fn an_empty_write_has_a_length() {
    let client = echo("1.1").await;
    for (method, expected) in [("POST", "0 "), ("PUT", "0 "), ("PATCH", "0 "), ("GET", "none ")] {
        let request = Request::builder().method(method).uri("/").body(String::new());
        assert_eq!(client.fetch(request.unwrap()).await.unwrap().body(), expected, "{method}");
    }
}

#[tokio::test]
async fn a_large_head_is_accepted_and_a_large_body_comes_in_small_frames() {
    let url = scripted(async |mut wire| {
        wire.head().await?;
        let headers = format!("x-large: {}\r\n", "a".repeat(50_000)).repeat(4);
        wire.answer("200 OK", &headers, &"b".repeat(4 << 20)).await
    });
    let request = Request::get("/").body(String::new()).unwrap();
    let mut response = manager(&url.await).client().unwrap().send(request).await.unwrap();
    assert_eq!(response.headers().get_all("x-large").iter().count(), 4);
    while let Some(frame) = response.frame().await {
        assert!(frame.unwrap().into_data().unwrap().len() <= 32 * 1024);
    }
}

#[tokio::test]
async fn a_runtime_that_is_no_longer_driven_holds_up_no_other() {
    let (url, arrivals) = server("").await;
    let client = manager(&url).client().unwrap();
    let first_user = client.clone();
    let parked = tokio::task::spawn_blocking(move || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        assert!(runtime.block_on(call(&first_user, "GET", "/", "")));
        runtime
    });
    let parked = parked.await.unwrap();
    let answered = timeout(MINUTE / 6, call(&client, "POST", "/", "[]")).await;
    parked.shutdown_background();
    assert_eq!((answered, &arrivals.lock().unwrap()[..]), (Ok(true), &[0, 0][..]));
}

#[tokio::test]
async fn an_idle_connection_is_closed_in_time_or_with_its_client() {
    let (closes, mut closed) = mpsc::unbounded_channel();
    let url = scripted(move |mut wire| {
        let closes = closes.clone();
        async move {
            wire.head().await?;
            wire.answer("200 OK", "", "").await?;
            wire.until_closed().await;
            closes.send(()).map_err(io::Error::other)
        }
    });
    let client = manager(&url.await).client().unwrap();
    assert!(call(&client, "GET", "/", "").await);
    tokio::time::pause();
    tokio::time::sleep(MINUTE).await;
    tokio::time::resume();
    timeout(MINUTE / 2, closed.recv()).await.unwrap();

    assert!(call(&client, "GET", "/", "").await);
    drop(client);
    timeout(MINUTE / 2, closed.recv()).await.unwrap();
}

#[tokio::test]
async fn a_token_endpoint_that_hangs_delays_no_other_hosts() {
    let (arrivals, mut arrived) = mpsc::unbounded_channel();
    let hanging = scripted(move |mut wire| {
        let arrivals = arrivals.clone();
        async move {
            arrivals.send(()).unwrap();
            wire.until_closed().await;
            Ok(())
        }
    })
    .await;
    for secret in 0..300 {
        let tokens = TokenManager::builder(&hanging, secret.to_string()).build().unwrap();
        tokio::spawn(async move { tokens.token().await });
    }
    for _ in 0..256 {
        arrived.recv().await;
    }
    let clear = fake().await;
    clear.builder().build().unwrap().token().await.unwrap();
    assert!(arrived.is_empty(), "more than 256 token requests were open to one host");
}
