use std::sync::{Arc, Mutex};

use jiff::{Timestamp, tz::Offset};
use proptest::prelude::*;
use serde_json::json;

use super::*;
use crate::{
    error::{Error, RetryAfter},
    util::{property, time::Time},
};

const SECRET: &str = "Zm9v/YmFy+YmF6@c2VjcmV0==";
const APRIL: Time = Time(1_681_244_484_000);

fn read(status: u16, body: impl AsRef<[u8]>) -> Result<Grant, Error> {
    let (head, ()) = http::Response::builder().status(status).body(()).unwrap().into_parts();
    let redactor = Redactor::new([&Credential::parse(SECRET).unwrap()]);
    reply::read(&head, body.as_ref(), None, redactor).result.map_err(|failure| failure.error)
}

fn expiry(valid_till: impl serde::Serialize) -> Expiry {
    read(200, json!({"access_token": "t", "valid_till": valid_till}).to_string()).unwrap().expiry
}

async fn request_to(response: http::Response<String>) -> (Reply, Vec<Request<String>>) {
    let seen = Arc::new(Mutex::new(Vec::new()));
    let log = seen.clone();
    let transport = Transport::from_service(tower::service_fn(move |request| {
        log.lock().unwrap().push(request);
        std::future::ready(Ok::<_, BoxError>(response.clone()))
    }));
    let url = Uri::from_static("https://clear.test/token");
    let endpoint = Endpoint { url, transport, timeout: Duration::MAX, headers: HeaderMap::new() };
    let secret = Credential::parse(SECRET).unwrap();
    let reply = endpoint.request(endpoint.connect(&secret).await.unwrap(), &secret, None).await;
    (reply, std::mem::take(&mut *seen.lock().unwrap()))
}

#[test]
fn every_ordinary_spelling_gives_the_token() {
    for body in [
        r#"{"access_token":"abc"}"#,
        r#"{"access-token":"abc","valid_till":null}"#,
        r#"{"access_token":null,"access-token":"abc"}"#,
        r#"{"access_token":"abc","access-token":"abc"}"#,
        r#"{"access_token":"abc","errors":[],"more":{"fields":[1]}}"#,
        r#"{"errors":null,"access_token":" abc\n"}"#,
        "\u{FEFF}{\r\n  \"access_token\": \"abc\"\r\n}\r\n",
    ] {
        let grant = read(200, body).unwrap();
        assert_eq!((grant.token.expose(), grant.expiry), ("abc", Expiry::Never), "{body}");
    }
}

#[test]
fn every_iso_8601_form_gives_the_expiry() {
    for text in [
        "2023-04-11T20:21:24+00:00",
        "2023-04-11T20:21:24Z",
        "2023-04-11t20:21:24z",
        "2023-04-11T20:21:24",
        "2023-04-11 20:21:24",
        "2023-04-11T20:21:24.000000000+0000",
        "2023-04-11T20:21:24,000Z",
        "2023-04-12T01:51:24+05:30",
        "2023-04-12T01:51:24+05:30[Asia/Kolkata]",
        "2023-04-11T17:21:24-03",
        "2023-04-11T20:21.4Z",
        "20230411T202124Z",
        "2023-101T20:21:24Z",
        "2023-W15-2T20:21:24Z",
        "2023W152T2021,4",
        "2023101T172124−0300",
        "2023-04-11 20:21:24 UTC",
        "2023-04-12 01:51:24 +0530",
    ] {
        assert_eq!(expiry(text), Expiry::At(APRIL), "{text}");
    }
    assert_eq!(expiry("2023-04-11T20:21:24.25Z"), Expiry::At(APRIL.shifted(250)));
    assert_eq!(expiry("2023-04-11T24:00:00Z"), expiry("2023-04-12"));
    assert_eq!(expiry("9999-12-31T23:59:59Z"), Expiry::At(Time(253_402_300_799_000)));
}

#[test]
fn an_unreadable_expiry_keeps_the_token() {
    for value in [
        json!(""),
        json!("tomorrow"),
        json!("2023-04"),
        json!("2023-13-45T00:00:00Z"),
        json!(3600),
        json!({}),
    ] {
        assert_eq!(expiry(&value), Expiry::Unreadable, "{value}");
    }
}

#[test]
fn an_error_keeps_clears_list_and_says_what_to_do() {
    let entry = json!({
        "error_code": "CLI-SEC-002", "error_message": "Invalid secret",
        "error_source": "CLEAR", "error_id": "4f1c",
    });
    let error = read(401, json!({"errors": [entry, {"error_code": 7}]}).to_string()).unwrap_err();
    assert_eq!(json!(error.details()[0]), entry);
    assert_eq!(error.details()[1].code(), Some("7"));
    assert_eq!(
        error.to_string(),
        "Clear's token endpoint answered 401 [CLI-SEC-002, Invalid secret, error_id 4f1c] [7]; check \
         that the secret is whole, belongs to this environment, and that its API client still exists",
    );
}

#[test]
fn text_from_a_reply_is_bounded_and_loses_credentials() {
    let message = format!(
        "got {SECRET} or Zm9v%2FYmFy%2BYmF6%40c2VjcmV0 for tok-12345678\n{}",
        "x ".repeat(9000)
    );
    let body = json!({"access_token": "tok-12345678", "errors": vec![json!({"error_message": message}); 3]});
    let error = read(500, body.to_string()).unwrap_err();
    let text = format!("{error} {:?}", error.details());
    assert!(text.contains("got [hidden] or [hidden] for [hidden] x x"), "{text}");
    assert!(error.to_string().len() < 800);
}

#[tokio::test]
async fn it_sends_one_plain_get_and_follows_no_redirect() {
    let redirect = http::Response::builder().status(302).header("location", "https://else.test");
    let (reply, requests) = request_to(redirect.body(String::new()).unwrap()).await;
    assert!(reply.result.unwrap_err().error.to_string().contains("redirects are not followed"));

    let [request] = requests.try_into().unwrap();
    assert_eq!((request.method().as_str(), request.body().as_str()), ("GET", ""));
    assert_eq!(request.headers()["accept-encoding"], "identity");
    assert_eq!(request.headers()["cache-control"], "no-cache, no-store");
    assert_eq!(request.headers()["x-clear-client-secret"], SECRET);
    assert!(request.headers()["x-clear-client-secret"].is_sensitive());
}

#[tokio::test]
async fn it_reads_64_kib_and_no_more() {
    for (size, fits) in [(MAX_REPLY, true), (MAX_REPLY + 1, false)] {
        let token = r#"{"access_token":"abc"}"#;
        let body = " ".repeat(size - token.len()) + token;
        assert_eq!(request_to(http::Response::new(body)).await.0.result.is_ok(), fits);
    }
}

#[tokio::test]
async fn it_reads_both_forms_of_retry_after() {
    let cases = [
        ("120", Some(RetryAfter::Delay(Duration::from_secs(120)))),
        ("Tue, 11 Apr 2023 20:21:24 GMT", Some(RetryAfter::Date(APRIL))),
        ("-1", None),
    ];
    for (value, expected) in cases {
        let response = http::Response::builder().status(429).header("retry-after", value);
        let (reply, _) = request_to(response.body(String::new()).unwrap()).await;
        assert_eq!(reply.result.unwrap_err().retry_after, expected);
    }
}

proptest! {
    #![proptest_config(property::config())]

    #[test]
    fn any_instant_in_any_offset_is_read_back(seconds in 0..250_000_000_000_i64, minutes in -840..840) {
        let offset = Offset::from_seconds(minutes * 60).unwrap();
        let text = Timestamp::from_second(seconds).unwrap().display_with_offset(offset).to_string();
        prop_assert_eq!(expiry(text), Expiry::At(Time(seconds * 1000)));
    }

    #[test]
    fn no_expiry_costs_the_token(valid_till in "\\PC{0,30}|[-+0-9W]{0,11}[T ][-+0-9:.,Ze−é\\[]{0,20}") {
        prop_assert_ne!(expiry(valid_till), Expiry::Never);
    }

    #[test]
    fn arbitrary_bytes_are_an_error_with_the_status(status in 200..600_u16, body: Vec<u8>) {
        prop_assert_eq!(read(status, body).unwrap_err().status().map(u16::from), Some(status));
    }

    #[test]
    fn an_echo_of_any_part_of_the_secret_is_removed(around: (String, String), start in 0..16_usize) {
        let part = &SECRET[start..start + 8];
        let text = format!("{}{part}{}", around.0, around.1);
        let body = json!({"errors": [{"error_message": text, "error_id": text, "error_code": text}]});
        let error = read(401, body.to_string()).unwrap_err();
        let shown = format!("{error} {:?}", error.details());
        prop_assert!(!shown.contains(part));
    }
}
