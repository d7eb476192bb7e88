//! Finding one call: its id in the answer and the log, and how much is logged.

use http::{Method, Response};
use serde_json::Value;

use crate::{
    harness::{Fleet, Group, KEY, Server, json, rest},
    support::{
        raw::header,
        servers::{CONFIG, TOKEN_HEADER},
    },
};

/// The id that the gateway gives a call.
async fn id_for(gateway: &Server, path: &str, sent: &str) -> String {
    let headers = format!("{TOKEN_HEADER}: {KEY}\r\nx-request-id: {sent}");
    let answer = gateway.raw(&format!("GET {path}"), &headers).await;
    header(&answer, "x-gateway-request-id").expect(&answer).to_owned()
}

#[tokio::test]
async fn a_sane_id_is_kept_as_text_and_any_other_is_replaced() {
    let fleet = Fleet::start().await;
    let with_id = |_| Response::builder().header("x-request-id", "clears-id").body("").unwrap();
    fleet.clear.route(Method::GET, "/x", with_id);
    let (text, json) = (fleet.gateway("").await, fleet.gateway("--log-format json").await);
    for gateway in [&text, &json] {
        for sane in ["1234", "key=\"admin\"", "0af7-6519"] {
            assert_eq!(id_for(gateway, "/x", sane).await, sane);
        }
        let mut made = Vec::new();
        for other in ["", "two words", "é", &"a".repeat(129), &format!("a-{KEY}")] {
            made.push(id_for(gateway, "/-/live", other).await);
        }
        made.dedup();
        assert!(made.len() == 5 && made.iter().all(|id| id.len() == 32), "{made:?}");
    }

    let log = text.stop().await;
    assert!(log.contains(" id=1234 clear_id=clears-id GET /x 200 "), "{log}");
    assert!(log.contains(r#" id="key=\"admin\"" "#), "{log}");
    let log = json.stop().await;
    assert!(log.contains(r#""request_id":"1234","clear_request_id":"clears-id""#), "{log}");
}

#[tokio::test]
async fn the_gateways_own_errors_carry_the_id() {
    let fleet = Fleet::start().await;
    let gateway = fleet.gateway("--client-timeout 1").await;
    let response = gateway.get(CONFIG, "wrong").await;
    let id = response.headers()["x-gateway-request-id"].to_str().unwrap().to_owned();
    assert_eq!(json(response).await.1["errors"][0]["error_id"], id);

    let too_slow = rest(gateway.send("GET /").await).await;
    let log = gateway.stop().await;
    for id in [&id, header(&too_slow, "x-gateway-request-id").unwrap()] {
        assert!(log.contains(&format!(" id={id} ")), "{id} in {log}");
    }
}

#[tokio::test]
async fn a_new_token_after_a_401_names_the_key_and_the_route() {
    let (group, key) = (Group::start(&["pune"]).await, Group::key("pune"));
    for format in ["text", "json"] {
        let gateway = group.gateway(&format!("--log-format {format}")).await;
        for path in ["/whose".to_owned(), format!("/{key}")] {
            assert_eq!(gateway.call(&key).await, 200);
            group["pune"].revoke();
            gateway.get(&path, &key).await;
        }
        let log = gateway.stop().await;
        let mut events = log.lines().filter(|line| line.contains("got a new token"));
        let event = events.find(|line| line.contains("/whose")).expect(&log);
        match serde_json::from_str::<Value>(event) {
            Ok(event) => assert_eq!(event["key"], "erp"),
            Err(_) => assert!(event.contains("key=erp"), "{event}"),
        }
        assert!(!log.contains(&key), "{log}");
    }
}

#[tokio::test]
async fn at_warn_a_request_is_counted_but_has_no_line() {
    let fleet = Fleet::start().await;
    let mut serve = fleet.serve("--log-level warn");
    let gateway = Server::start(serve.env("CLEAR_GATEWAY_KEY", "short")).await;
    assert_eq!(gateway.call("short").await, 200);
    assert!(gateway.page("metrics", "").await.1.contains(r#"{outcome="forwarded"} 1"#));
    let log = gateway.stop().await;
    assert!(log.contains("WARN") && !log.contains("INFO"), "{log}");
}
