//! The gateway's answers when there is no token, or no Clear.

use std::time::Duration;

use axum::Router;
use clear_auth::testing::Fault;
use http::{Method, Response, StatusCode};

use crate::{
    harness::{Fleet, KEY, eventually, json},
    support::servers::CONFIG,
};

#[tokio::test]
async fn without_a_token_the_answer_is_503_with_the_cause() {
    let cases = [
        (Fault::SecretRejected, "CLI-SEC-002", 1, 401),
        (Fault::OverQuota(Some(Duration::from_secs(600))), "429", 1, 429),
    ];
    for (fault, cause, requests, clears_status) in cases {
        for had_a_token in [false, true] {
            let fleet = Fleet::start().await;
            let gateway = fleet.gateway("").await;
            if had_a_token {
                assert_eq!(gateway.get(CONFIG, KEY).await.status(), 200);
                fleet.clear.revoke();
            }
            fleet.clear.set_fault(Some(fault));
            let response = gateway.get(CONFIG, KEY).await;
            let wait: u64 = response.headers()["retry-after"].to_str().unwrap().parse().unwrap();
            let (status, body) = json(response).await;
            let message = body["errors"][0]["error_message"].as_str().unwrap();
            assert!(
                status == 503 && message.contains(cause) && (1..=700).contains(&wait),
                "{body}"
            );
            assert_eq!(fleet.token_requests(), requests + u64::from(had_a_token));
            assert_eq!(gateway.ask(fleet.clear.secret()).await.0, clears_status);
        }
    }
}

#[tokio::test]
async fn a_route_that_refuses_a_good_token_has_its_answer_passed_on() {
    let app = Router::new().fallback(async || (StatusCode::UNAUTHORIZED, "not for you"));
    let fleet = Fleet::with_app(app).await;
    let gateway = fleet.gateway("").await;
    for _ in 0..5 {
        let response = gateway.get("/x", KEY).await;
        assert_eq!(response.status(), 401);
        assert_eq!(response.text().await.unwrap(), "not for you");
    }
    assert!(fleet.token_requests() <= 2);
}

#[tokio::test]
async fn it_is_ready_while_idle_and_again_after_a_fault_with_no_traffic() {
    let fleet = Fleet::start().await;
    let gateway = fleet.gateway("").await;
    let probe = async |name| gateway.get(name, "").await.status();
    assert_eq!((probe("/-/ready").await, fleet.token_requests()), (StatusCode::OK, 0));

    fleet.clear.set_fault(Some(Fault::ServerError));
    assert_eq!(gateway.get(CONFIG, KEY).await.status(), 503);
    assert_eq!((probe("/-/ready").await.as_u16(), probe("/-/live").await.as_u16()), (503, 200));
    fleet.clear.set_fault(None);
    eventually(async || probe("/-/ready").await == 200).await;
}

#[tokio::test]
async fn a_failure_to_reach_clear_is_502_or_504() {
    let mut fleet = Fleet::with_app(Router::new().fallback(std::future::pending::<()>)).await;
    let silent = fleet.gateway("--upstream-timeout 1").await;
    // Bound, so that no other test gets the port, but not listening.
    let closed = tokio::net::TcpSocket::new_v4().unwrap();
    closed.bind(([127, 0, 0, 1], 0).into()).unwrap();
    fleet.base_url = format!("http://{}", closed.local_addr().unwrap());
    let down = fleet.gateway("").await;

    for (gateway, expected, cause) in [(silent, 504, "no answer within 1s"), (down, 502, "refused")]
    {
        let (status, body) = json(gateway.get("/x?private", KEY).await).await;
        let message = body["errors"][0]["error_message"].as_str().unwrap();
        assert!(status == expected && message.contains(cause), "{status} {body}");
        assert!(!gateway.stop().await.contains("private"));
    }
}

#[tokio::test]
async fn a_dead_token_makes_it_unready_until_the_probe_alone_has_replaced_it() {
    let fleet = Fleet::start().await;
    let gateway = fleet.gateway("").await;
    assert_eq!(gateway.call(KEY).await, 200);
    fleet.clear.revoke();
    fleet.clear.set_fault(Some(Fault::ServerError));
    assert_eq!(gateway.call(KEY).await, 503);
    eventually(async || gateway.page("ready", "").await.0 == 503).await;

    fleet.clear.set_fault(None);
    eventually(async || gateway.page("ready", "").await.0 == 200).await;
    let requests = fleet.token_requests();
    assert_eq!((gateway.call(KEY).await, fleet.token_requests()), (200, requests));
}

/// A load balancer sends an unready gateway no calls, and nothing else would show that Clear is back.
#[tokio::test]
async fn it_stays_ready_while_clear_refuses_every_call() {
    let fleet = Fleet::start().await;
    let gateway = fleet.gateway("").await;
    assert_eq!(gateway.call(KEY).await, 200);
    let refusal = |_| Response::builder().status(401).body("").unwrap();
    fleet.clear.route(Method::GET, CONFIG, refusal);
    eventually(async || gateway.call(KEY).await == 503).await;
    assert!(gateway.page("status", "").await.1.contains("unavailable"));
    assert_eq!(gateway.page("ready", "").await.0, 200);
}
