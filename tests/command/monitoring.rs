//! The paths under `/-/`, and the log's JSON form.

use axum::{Router, extract::Path, routing::get};
use clear_auth::testing::Fault;
use http::StatusCode;
use serde_json::{Value, json};

use crate::{
    harness::{Fleet, Group, KEY, TOKEN_PATH, eventually, run},
    support::{
        process::signal,
        servers::{CONFIG, TOKEN_HEADER},
    },
};

fn parse(text: &str) -> Value {
    serde_json::from_str(text).expect(text)
}

#[tokio::test]
async fn names_are_shown_on_the_monitoring_address_and_to_their_own_key() {
    let group = Group::start(&["delhi", "pune"]).await;
    let gateway = group.gateway("--monitor-listen 0").await;
    group["delhi"].set_fault(Some(Fault::SecretRejected));
    assert_eq!(gateway.call(&Group::key("delhi")).await, 503);
    assert_eq!(gateway.call(&Group::key("pune")).await, 200);

    let named = |(_, text): (u16, String)| ["delhi", "pune"].map(|name| text.contains(name));
    for page in ["status", "metrics"] {
        assert_eq!(named(gateway.page(page, "").await), [false, false]);
        assert_eq!(named(gateway.page(page, "wrong").await), [false, false]);
        assert_eq!(named(gateway.page(page, &Group::key("pune")).await), [false, true]);
        assert_eq!(named(gateway.monitor(&format!("/-/{page}")).await), [true, true]);
    }
    let states = json!({ "idle": 0, "ready": 1, "refreshing": 0, "degraded": 0, "unavailable": 1 });
    assert_eq!(parse(&gateway.page("status", "").await.1)["states"], states);
    let metrics = gateway.monitor("/-/metrics").await.1;
    for line in [
        r#"clear_auth_gateway_workspace_state{workspace="delhi",state="unavailable"} 1"#,
        r#"clear_auth_gateway_workspace_state{workspace="pune",state="unavailable"} 0"#,
        r#"clear_auth_gateway_request_duration_seconds_bucket{le="120"} 2"#,
    ] {
        assert!(metrics.contains(line), "{line} in {metrics}");
    }
    for path in [CONFIG, TOKEN_PATH] {
        assert_eq!(gateway.monitor(path).await.0, 404);
    }

    group.configure(&group.section("pune"));
    gateway.logs("removed").await;
    assert_eq!(named(gateway.monitor("/-/metrics").await), [false, true]);
}

#[tokio::test]
async fn an_unused_gateway_is_unready_while_its_store_is_down() {
    let fleet = Fleet::start().await;
    fleet.file("store", "a file, and no folder");
    let gateway = fleet.gateway("").await;
    assert_eq!(gateway.page("ready", "").await.0, 503);
    let status = parse(&gateway.page("status", "").await.1);
    assert_eq!(
        (&status["state"], &status["last_error"]["kind"]),
        (&json!("unavailable"), &json!("store"))
    );

    std::fs::remove_file(fleet.path("store")).unwrap();
    eventually(async || gateway.page("ready", "").await.0 == 200).await;
    assert_eq!(fleet.token_requests(), 0);
}

#[tokio::test]
async fn an_unused_gateway_shows_what_the_store_records() {
    let fleet = Fleet::start().await;
    let gateway = fleet.gateway("").await;
    fleet.clear.set_fault(Some(Fault::SecretRejected));
    assert_eq!(run(&mut fleet.command("token")).await.code, 3);

    let status = parse(&gateway.page("status", "").await.1);
    assert_eq!((&status["state"], &status["quota_used"]), (&json!("unavailable"), &json!(1)));
    assert_eq!(status["last_error"]["kind"], "secret_rejected");
    let metrics = gateway.page("metrics", "").await.1;
    assert!(metrics.contains(r#"clear_auth_quota_left{manager="default"} 99999"#), "{metrics}");
    assert_eq!((gateway.page("ready", "").await.0, fleet.token_requests()), (503, 1));
}

#[tokio::test]
async fn in_json_every_line_is_an_object() {
    let fleet = Fleet::start().await;
    let gateway = fleet.gateway("--log-format json").await;
    signal(&gateway.child, "HUP").await;
    gateway.logs("reloaded").await;
    assert_eq!((gateway.call(KEY).await, gateway.page("ready", "").await.0), (200, 200));
    let failed = run(fleet.serve("--log-format json").env("CLEAR_BASE_URL", "")).await;
    assert_eq!(failed.code, 2);

    let lines: Vec<Value> = (gateway.stop().await + &failed.stderr).lines().map(parse).collect();
    for line in &lines {
        assert!(
            ["timestamp", "level", "message"].iter().all(|name| line[name].is_string()),
            "{line}"
        );
    }
    let with = |field: &str, value: &str| lines.iter().filter(|line| line[field] == value).count();
    assert_eq!(
        [with("message", "request"), with("reason", "no_token"), with("level", "ERROR")],
        [1; 3]
    );
}

#[tokio::test]
async fn answers_are_counted_by_status_from_zero() {
    let answer = async |Path(status): Path<u16>| match StatusCode::from_u16(status) {
        Ok(status) => status,
        Err(_) => std::future::pending().await,
    };
    let fleet = Fleet::with_app(Router::new().route("/{status}", get(answer))).await;
    let gateway = fleet.gateway("").await;
    let counts = async || {
        let metrics = gateway.page("metrics", "").await.1;
        let value = |series: &str| metrics.split(series).nth(1)?.lines().next()?.parse().ok();
        let classes = ["2xx", "401", "403", "429", "4xx", "5xx", "none"].map(|class| {
            value(&format!("workspace=\"default\",key=\"default\",status=\"{class}\"}} "))
        });
        (classes.map(|count| count.expect(&metrics)), value("duration_seconds_count ").unwrap())
    };
    assert_eq!(counts().await, ([0; 7], 0));

    gateway.ask(fleet.clear.secret()).await;
    let given_up = gateway.send(format!("GET /0 HTTP/1.1\r\n{TOKEN_HEADER}: {KEY}\r\n\r\n")).await;
    for status in [200, 304, 401, 403, 429, 400, 404, 406, 500, 503] {
        assert_eq!(gateway.get(&format!("/{status}"), KEY).await.status(), status);
    }
    drop(given_up);
    eventually(async || counts().await == ([2, 1, 1, 1, 3, 2, 1], 11)).await;
}

#[tokio::test]
async fn with_many_workspaces_only_a_key_in_use_has_counters_at_zero() {
    let group = Group::start(&["pune"]).await;
    let url = group["pune"].url();
    let idle = |number| {
        format!("[workspaces.w{number}]\nbase_url = '{url}'\nclient_secret = 'secret-{number}'\n")
    };
    group.configure(&(group.section("pune") + &(0..100).map(idle).collect::<String>()));
    let gateway = group.gateway("--monitor-listen 0").await;
    assert_eq!(gateway.whose(&Group::key("pune")).await, "pune");

    let metrics = gateway.monitor("/-/metrics").await.1;
    let at_zero = metrics.lines().filter(|line| line.contains("_total{") && line.ends_with(" 0"));
    let at_zero: Vec<_> = at_zero.filter(|line| !line.contains("{outcome=")).collect();
    let is_expected = |line: &&str| line.contains(r#"answers_total{workspace="pune",key="erp""#);
    assert!(at_zero.len() == 6 && at_zero.iter().all(is_expected), "{at_zero:?}");
}
