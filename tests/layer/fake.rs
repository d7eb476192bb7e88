//! The fake Clear, as a client without the layer sees it.

use std::time::Duration;

use clear_auth::{
    ErrorKind, Quota,
    testing::{FakeClear, Fault},
};
use http::{Method, Response};
use serde_json::Value;

use crate::support::{
    HOUR, MINUTE,
    servers::{CONFIG, TOKEN_HEADER, fake, plain_reqwest},
};

async fn ask(clear: &FakeClear, secret: &str) -> (u16, Value) {
    let request = plain_reqwest().get(format!("{}/integration/v1/authz/token", clear.url()));
    let response = request.header("x-clear-client-secret", secret).send().await.unwrap();
    (response.status().as_u16(), response.json().await.unwrap())
}

async fn status(clear: &FakeClear, path: &str, grant: &Value) -> u16 {
    let request = plain_reqwest().get(format!("{}{path}", clear.url()));
    let token = grant["access_token"].as_str().unwrap();
    request.header(TOKEN_HEADER, token).send().await.unwrap().status().as_u16()
}

#[tokio::test]
async fn each_token_revokes_the_last() {
    let clear = fake().await;
    clear.route(Method::GET, "/status/*", |_| Response::new(""));
    let (first, second) =
        (ask(&clear, clear.secret()).await.1, ask(&clear, clear.secret()).await.1);
    assert!(second["valid_till"].as_str().unwrap().ends_with("+00:00"));
    assert_eq!(status(&clear, CONFIG, &first).await, 401);
    assert_eq!(status(&clear, "/status/7", &second).await, 200);
    assert_eq!(status(&clear, "/unknown", &second).await, 404);

    clear.set_lifetime(Some(Duration::ZERO));
    assert_eq!(status(&clear, CONFIG, &ask(&clear, clear.secret()).await.1).await, 401);
    clear.set_lifetime(None);
    assert_eq!(ask(&clear, clear.secret()).await.1["valid_till"], Value::Null);
}

#[tokio::test]
async fn failed_requests_count_against_the_quota() {
    let clear = fake().await;
    clear.set_quota(Quota::per_day(2));
    assert_eq!(ask(&clear, "").await.1["errors"][0]["error_code"], "CLI-SEC-001");
    assert_eq!(ask(&clear, "wrong").await.1["errors"][0]["error_code"], "CLI-SEC-002");
    assert_eq!(ask(&clear, clear.secret()).await.0, 429);
    assert_eq!((clear.counts().token_requests, clear.counts().tokens_issued), (3, 0));
}

#[tokio::test]
async fn each_fault_reaches_the_manager_once() {
    let cases = [
        (Fault::SecretMissing, ErrorKind::SecretMissing, 0),
        (Fault::SecretRejected, ErrorKind::SecretRejected, 0),
        (Fault::IpNotAllowed, ErrorKind::IpNotAllowed, 0),
        (Fault::OverQuota(Some(MINUTE)), ErrorKind::Quota, 0),
        (Fault::ServerError, ErrorKind::Server, 0),
        (Fault::LostReply, ErrorKind::Transport, 1),
    ];
    for (fault, kind, issued) in cases {
        let clear = fake().await;
        clear.fail_next(fault);
        let tokens = clear.builder().build().unwrap();
        assert_eq!(tokens.token().await.unwrap_err().kind(), kind);
        assert_eq!((clear.counts().token_requests, clear.counts().tokens_issued), (1, issued));
        assert_eq!(tokens.status().quota_used(), 1);
    }
}

#[tokio::test]
async fn a_stalled_reply_is_given_up_and_counted() {
    let clear = fake().await;
    clear.fail_next(Fault::Stall(HOUR));
    let tokens = clear.builder().max_wait(HOUR).build().unwrap();
    let skip_ahead = async {
        while clear.counts().tokens_issued == 0 {
            tokio::task::yield_now().await;
        }
        tokio::time::pause();
    };
    let error = tokio::join!(tokens.token(), skip_ahead).0.unwrap_err();
    assert!(error.to_string().contains("no answer within 60s"), "{error}");
    assert_eq!(tokens.status().quota_used(), 1);
}
