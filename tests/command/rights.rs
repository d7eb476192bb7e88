//! What a key may do: `allow` and `rate`.

use serde_json::Value;

use crate::{
    harness::{Group, SECRET_HEADER, Server, TOKEN_PATH, json},
    support::servers::TOKEN_HEADER,
};

const NAMES: [&str; 2] = ["delhi", "pune"];

/// Each workspace has the keys `erp` and `audit`.
fn configure(group: &Group, tables: &str) {
    let section =
        |name| group.section(name).replace("{ erp", &format!("{{ audit = '{name}.audit', erp"));
    group.configure(&(NAMES.map(section).concat() + tables));
}

fn audit(name: &str) -> String {
    format!("the-audit-key-for-{name}")
}

async fn start(tables: &str) -> (Group, Server) {
    let group = Group::start(&NAMES).await;
    NAMES.iter().for_each(|name| group.file(&format!("{name}.audit"), audit(name)));
    configure(&group, tables);
    let gateway = group.gateway("").await;
    (group, gateway)
}

/// `call` is a method and a target, and may go on with a header's line.
async fn is_forbidden(gateway: &Server, key: &str, call: &str) -> bool {
    let (request, header) = call.split_once('\n').unwrap_or((call, "accept: */*"));
    let answer = gateway.raw(request, &format!("{TOKEN_HEADER}: {key}\r\n{header}")).await;
    answer.starts_with("HTTP/1.1 403") && answer.contains("GATEWAY-FORBIDDEN")
}

#[tokio::test]
async fn a_key_makes_only_the_calls_on_its_list_however_they_are_spelt() {
    let (group, gateway) =
        start("[keys.audit]\nallow = ['GET /einv/', '* /reports', 'post /search/v1']").await;
    let forbidden = [
        "POST /einv/cancel",
        "get /einv/a",
        "GET /",
        "GET /einvoice",
        "GET /EINV/a",
        "GET /%65inv/a",
        "GET //einv/a",
        "GET /admin?/einv/",
        "GET /admin/einv/a",
        "GET /search/v1",
        "POST /search/v10",
        "GET /einv/../admin",
        "GET /einv/a/../../admin",
        "GET /einv/..",
        "GET /einv/./a",
        "GET /einv//../admin",
        "GET /einv/%2e%2E/admin",
        "GET /einv/.%2e/admin",
        "GET /einv/%252e%252e/admin",
        "GET /einv/..%2fadmin",
        "GET /einv/..%5cadmin",
        "GET /einv/..\\admin",
        "GET /einv/..;/admin",
        "GET /einv/..%20/admin",
        "GET /einv/..%00/admin",
        "GET /einv/..%09/admin",
        "GET /einv/%c0%ae%c0%ae/admin",
        "GET /einv/%u002e%u002e/admin",
        "GET /einv/．．/admin",
        "GET /einv;/admin",
        "GET http://clear.test/admin",
        "GET http://clear.test/einv/../admin",
        "GET /einv/a?_method=DELETE",
        "GET /einv/a?b=c&%5FMethod=DELETE",
        "GET /einv/a?$httpMethod=DELETE",
        "GET /einv/a\nX-HTTP-Method-Override: DELETE",
        "GET /einv/a\nX_HTTP_Method: DELETE",
        "GET /einv/a\nx-method-override: DELETE",
        "GET /einv/a\nX-Original-URL: /admin",
        "GET /einv/a\nX-Rewrite-URL: /admin",
    ];
    for call in forbidden {
        assert!(is_forbidden(&gateway, &audit("pune"), call).await, "{call}");
    }
    assert_eq!((group.token_requests(), group["pune"].counts().accepted), (vec![0, 0], 0));

    let allowed = [
        "GET /einv",
        "GET /einv/",
        "GET /einv/v2/INV%20001.pdf?path=../a%2Fb&method=irn",
        "GET http://clear.test/einv/a",
        "DELETE /reports/1",
        "POST /search/v1/",
    ];
    for call in allowed {
        assert!(!is_forbidden(&gateway, &audit("pune"), call).await, "{call}");
    }
    assert!(!is_forbidden(&gateway, &Group::key("pune"), "POST /einv/../cancel").await);
    assert_eq!(group["pune"].counts().accepted, allowed.len() as u64 + 1);
    assert_eq!(gateway.key(&audit("pune")).await, audit("pune"));
}

#[tokio::test]
async fn a_workspaces_own_table_replaces_the_shared_one_and_both_follow_a_reload() {
    let shared = "[keys.audit]\nallow = ['GET /einv']\n";
    let (group, gateway) =
        start(&format!("{shared}[workspaces.pune.keys.audit]\nrate = '100/s'")).await;
    let reached =
        async || [gateway.whose(&audit("delhi")).await, gateway.whose(&audit("pune")).await];
    assert_eq!(reached().await, ["403", "pune"]);
    let steps = [
        (shared, true, ["403", "403"]),
        ("[keys.audti]\nallow = ['GET /einv']", false, ["403", "403"]),
        ("[keys.audit]\nalow = ['GET /einv']", false, ["403", "403"]),
        ("", true, NAMES),
    ];
    for (tables, is_accepted, expected) in steps {
        configure(&group, tables);
        assert_eq!(gateway.reload().await, is_accepted, "{tables}");
        assert_eq!(reached().await, expected, "{tables}");
    }
}

#[tokio::test]
async fn with_an_empty_list_for_the_default_key_the_secret_opens_nothing() {
    let (group, gateway) = start("").await;
    let (secret, derived) = (group["pune"].secret(), gateway.key(group["pune"].secret()).await);
    configure(&group, "[keys.default]\nallow = []");
    assert!(gateway.reload().await);
    let as_secret = gateway.request("GET", "/whose").header(SECRET_HEADER, &derived).send();
    assert_eq!(as_secret.await.unwrap().status(), 403);
    assert_eq!((gateway.ask(secret).await.0, gateway.call(&derived).await), (403, 403));
    assert!(is_forbidden(&gateway, &derived, &format!("GET {TOKEN_PATH}/../../config/get")).await);
    assert_eq!(gateway.whose(&Group::key("pune")).await, "pune");
}

#[tokio::test]
async fn the_rate_counts_for_each_workspace_and_key_and_outlasts_a_reload() {
    let table = "[keys.audit]\nallow = ['GET /whose']\nrate = '3/hour'\n";
    let (group, gateway) = start(table).await;
    let (key, next) = (audit("pune"), "the next audit key");
    for _ in 0..3 {
        assert_eq!((gateway.call(&key).await, gateway.key(&key).await), (403, key.clone()));
        assert_eq!(gateway.whose(&key).await, "pune");
    }
    let refused = gateway.get("/whose", &key).await;
    let wait: u64 = refused.headers()["retry-after"].to_str().unwrap().parse().unwrap();
    let (status, body): (_, Value) = json(refused).await;
    assert_eq!((status, &body["errors"][0]["error_code"]), (429, &"GATEWAY-RATE".into()));
    assert!((1100..=1200).contains(&wait), "{wait}");
    assert_eq!(
        [gateway.whose(&audit("delhi")).await, gateway.whose(&Group::key("pune")).await],
        NAMES
    );

    group.file("pune.audit", format!("{key}\n{next}"));
    configure(&group, &table.replace("GET /whose", "* /"));
    assert!(gateway.reload().await);
    assert_eq!([gateway.whose(&key).await, gateway.whose(next).await], ["429", "429"]);
    configure(&group, &table.replace("3/hour", "60 per minute"));
    assert!(gateway.reload().await);
    assert_eq!(gateway.whose(next).await, "pune");
}
