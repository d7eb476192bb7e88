//! The ready client.

use std::{future::pending, io, time::Duration};

use axum::{Router, body::Body};
use bytes::Bytes;
use clear_auth::{Client, Error, ErrorKind, TokenManager, testing::Fault};
use futures_util::stream;
use http::{Method, Request, Response, Uri, Version};
use http_body_util::Full;
use serde_json::{Value, json};

use crate::support::{
    HOUR, MINUTE, reason,
    servers::{CONFIG, fake, serve, stranger},
};

fn get(uri: &str) -> Request<String> {
    Request::get(uri).body(String::new()).unwrap()
}

#[test]
fn url_joins_and_stays_on_the_origin() {
    for base in ["https://clear.test", "https://clear.test/ksa"] {
        let tokens = TokenManager::builder(format!("{base}/"), "secret").build().unwrap();
        assert_eq!(tokens.url("/v2/x?a=1"), format!("{base}/v2/x?a=1"));
        assert_eq!(tokens.url("v2/x/"), format!("{base}/v2/x/"));
        for path in ["", "@a.test", ".a.test", ":1", "//a.test", "\\a.test", "https://a.test", "?a"]
        {
            let url = tokens.url(path);
            assert_eq!(url.parse::<Uri>().unwrap().authority().unwrap(), "clear.test");
            assert_eq!(url.parse::<reqwest::Url>().unwrap().authority(), "clear.test");
        }
    }
}

#[tokio::test]
async fn default_headers_fill_gaps_and_stay_with_clear() {
    let (clear, (other, seen)) = (fake().await, stranger().await);
    clear.route(Method::GET, "/headers", |request| {
        let shown = request.headers().iter().filter(|(name, _)| *name != "host");
        let shown = shown.filter(|(name, _)| !name.as_str().ends_with("-token"));
        let mut lines: Vec<_> = shown.map(|(name, value)| format!("{name}={value:?}")).collect();
        lines.sort();
        Response::new(lines.join(" ").replace('"', ""))
    });
    let tokens = clear.builder().build().unwrap();
    let headers = async |client: &Client, request| client.fetch(request).await.unwrap().into_body();
    let agent = concat!("user-agent=clear-auth/", env!("CARGO_PKG_VERSION"));
    assert_eq!(headers(&tokens.client().unwrap(), get("/headers")).await, agent);
    let bare = tokens.client_builder().no_user_agent().build().unwrap();
    assert_eq!(headers(&bare, get("/headers")).await, "");

    let builder = tokens.client_builder().default_header("gstin", "29A");
    let client = builder.default_header("user-agent", "erp").build().unwrap();
    assert_eq!(headers(&client, get(&tokens.url("headers"))).await, "gstin=29A user-agent=erp");
    let own = Request::get("/headers").header("gstin", "07B").body(String::new()).unwrap();
    assert_eq!(headers(&client, own).await, "gstin=07B user-agent=erp");
    client.fetch(get(&other)).await.unwrap();
    assert!(!seen.lock().unwrap()[0].contains_key("gstin"));

    let error = tokens.client_builder().default_header("key", "hunter2\n").build().unwrap_err();
    assert_eq!(error.to_string(), "the default header key has an invalid value");
}

#[tokio::test]
async fn a_request_of_any_http_version_is_sent() {
    let clear = fake().await;
    let client = clear.builder().build().unwrap().client().unwrap();
    for version in [Version::HTTP_10, Version::HTTP_2, Version::HTTP_3] {
        let request = Request::put("/echo").version(version).body(String::from("invoice"));
        assert_eq!(client.fetch(request.unwrap()).await.unwrap().body(), "invoice");
    }
}

#[tokio::test]
async fn a_body_in_memory_is_retried_at_any_size_and_a_stream_up_to_the_limit() {
    let clear = fake().await;
    let tokens = clear.builder().build().unwrap();
    tokens.token().await.unwrap();
    let large = Bytes::from(vec![7; 17 << 20]);
    let (client, put) = (tokens.client().unwrap(), || Request::put("/echo"));
    clear.revoke();
    let response = client.fetch(put().body(Full::new(large.clone())).unwrap()).await.unwrap();
    assert!(*response.body() == large);

    let client = tokens.client_builder().replay_limit(3).build().unwrap();
    let streamed = Body::from_stream(stream::iter([io::Result::Ok("four")]));
    for (body, expected) in
        [(Body::from("four"), None), (streamed, Some(ErrorKind::BodyNotReplayable))]
    {
        clear.revoke();
        assert_eq!(reason(&client.fetch(put().body(body).unwrap()).await.unwrap()), expected);
    }
}

#[tokio::test]
async fn the_time_limit_covers_the_token_the_head_and_the_body() {
    let clear = fake().await;
    let tokens = clear.builder().max_wait(HOUR).build().unwrap();
    let (arrived, mut arrival) = tokio::sync::mpsc::unbounded_channel();
    let endless = async || Body::from_stream(stream::pending::<io::Result<Bytes>>());
    let silent = async move || {
        arrived.send(()).unwrap();
        pending::<()>().await;
    };
    let slow =
        serve(Router::new().route("/body", axum::routing::get(endless)).fallback(silent)).await;
    let client = tokens.client_builder().timeout(MINUTE).build().unwrap();

    let body = client.send(get(&format!("{slow}/body"))).await.unwrap().into_body();
    let skip_ahead = async {
        arrival.recv().await;
        tokio::time::pause();
    };
    let error = tokio::join!(client.fetch(get(&slow)), skip_ahead).0.unwrap_err();
    let host = slow.strip_prefix("http://").unwrap();
    assert_eq!(
        error.to_string(),
        format!("the call to {host} timed out: it did not finish within 60s")
    );
    assert!(error.is_timeout());
    let error = body.bytes().await.unwrap_err();
    assert_eq!(error.downcast_ref().map(io::Error::kind), Some(io::ErrorKind::TimedOut));

    clear.set_fault(Some(Fault::Stall(HOUR)));
    let (limit, start) = (Duration::from_millis(500), tokio::time::Instant::now());
    let client = tokens.client_builder().timeout(limit).build().unwrap();
    assert!(client.fetch(get(CONFIG)).await.unwrap_err().is_timeout());
    assert_eq!(start.elapsed().as_millis() / 10, 50);
}

#[tokio::test]
async fn json_goes_in_and_out_under_anyhow() -> anyhow::Result<()> {
    let clear = fake().await;
    clear.route(Method::PUT, "/type", |request| {
        Response::new(format!("{:?}", request.headers()["content-type"]))
    });
    let client = clear.builder().build()?.client()?;
    let invoice = json!([{"transaction": {"no": "₹1"}}]);
    assert_eq!(client.fetch_json::<Value>(Request::put("/echo").body(&invoice)?).await?, invoice);
    assert_eq!(
        client.fetch_json::<String>(Request::put("/type").body(1)?).await?,
        "application/json"
    );
    assert_eq!(client.fetch_json::<Option<u8>>(Request::put("/echo").body(())?).await?, None);

    let error = client.fetch_json::<u8>(Request::put("/echo").body("hunter2")?).await.unwrap_err();
    let text = "PUT /echo was answered 200 OK, but not with the JSON that was expected: \
                invalid type: string, expected u8 at line 1 column 9";
    assert_eq!(error.to_string(), text);
    assert_eq!(error.response().unwrap().body(), "\"hunter2\"");

    let error = client.fetch_json::<Value>(Request::get("/none?a=1").body(())?).await.unwrap_err();
    assert_eq!(error.to_string(), "GET /none was answered 404 Not Found");

    clear.route(Method::GET, "/never", |_| Response::builder().status(401).body("{}").unwrap());
    let error = client.fetch_json::<Value>(Request::get("/never").body(())?).await.unwrap_err();
    assert_eq!(Error::find(&error).map(Error::kind), Some(ErrorKind::Refused));
    Ok(())
}
