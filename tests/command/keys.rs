//! The gateway's token endpoint, and the key that it gives.

use clear_auth::testing::FakeClear;
use serde_json::{Value, json};

use crate::{
    harness::{Fleet, Group, KEY, SECRET_HEADER, Server, TOKEN_PATH, command, eventually, run},
    support::servers::CONFIG,
};

#[tokio::test]
async fn the_secret_gets_one_key_from_every_replica_for_one_token() {
    let fleet = Fleet::start().await;
    let (one, other) =
        (Server::start(&mut fleet.serve("")).await, Server::start(&mut fleet.serve("")).await);
    let key = one.key(fleet.clear.secret()).await;
    for gateway in [&one, &other, &one] {
        let (status, grant) = gateway.ask(fleet.clear.secret()).await;
        assert_eq!((status, &grant["access_token"]), (200, &json!(key)));
    }
    assert_eq!(fleet.token_requests(), 1);

    for gateway in [&one, &other] {
        assert_eq!(gateway.get(CONFIG, &key).await.status(), 200);
    }
    assert_eq!(fleet.token_requests(), 1);
    assert_eq!(one.get(CONFIG, &fleet.clear.token().unwrap()).await.status(), 401);
}

/// Programs hold the key in their settings. The value is from Python's `hmac`.
#[tokio::test]
async fn the_derived_key_never_changes() {
    let key = "gateway-1e3ca31b39793407903747d05d1ff4897d979a578cc5599e170bdb5c8eb63d08";
    let variables =
        [("CLEAR_BASE_URL", "HTTP://127.0.0.1:1/ksa/"), ("CLEAR_CLIENT_SECRET", " secret\n")];
    assert_eq!(run(command("key").envs(variables)).await.stdout, format!("{key}\n"));

    let clear = FakeClear::standalone(([127, 0, 0, 1], 0).into(), "secret").await.unwrap();
    let mut serve = command("serve --listen 0");
    serve.envs(variables).env("CLEAR_TOKEN_URL", format!("{}{TOKEN_PATH}", clear.url()));
    let gateway = Server::start(&mut serve).await;
    assert_eq!(gateway.key("secret").await, key);
    assert!(gateway.stop().await.contains("CLEAR_TOKEN_STORE is not set"));
}

#[tokio::test]
async fn without_the_secret_or_the_key_nothing_is_sent_on() {
    let (fleet, seen) = Fleet::recording().await;
    let (gateway, secret) = (fleet.gateway("").await, fleet.clear.secret());
    let cases = [
        ("", "001"),
        ("wrong", "002"),
        (&secret[1..], "002"),
        (&format!("{secret}x"), "002"),
        (&KEY[1..], "002"),
    ];
    for (sent, code) in cases {
        let (status, body) = gateway.ask(sent).await;
        assert_eq!(
            (status, &body["errors"][0]["error_code"]),
            (401, &json!(format!("CLI-SEC-{code}")))
        );
    }
    for path in [CONFIG, "/gsp/x", "/-/other", "/-/live/../../x"] {
        for sent in ["", "wrong", &KEY[1..], secret] {
            let headers = format!("x-cleartax-auth-token: {sent}\r\n{SECRET_HEADER}: {secret}");
            assert!(
                gateway.raw(&format!("GET {path}"), &headers).await.starts_with("HTTP/1.1 401")
            );
        }
    }
    assert_eq!((seen.lock().unwrap().len(), fleet.token_requests()), (0, 0));
}

#[tokio::test]
async fn no_spelling_of_the_token_path_reaches_clear() {
    let (mut fleet, seen) = Fleet::recording().await;
    fleet.base_url += "/middle-east/ksa";
    let mut serve = fleet.serve("");
    serve.env("CLEAR_TOKEN_URL", format!("{}/company/token", fleet.clear.url()));
    serve.env("CLEAR_ACCESS_TOKEN", "a token that is held");
    let gateway = Server::start(serve.env("CLEAR_GATEWAY_KEY", KEY)).await;
    let headers =
        format!("x-cleartax-auth-token: {KEY}\r\nX-Clear-Client-Secret: {}", fleet.clear.secret());
    let targets = [
        TOKEN_PATH,
        "/middle-east/ksa/integration/v1/authz/token",
        "/Integration/V1/AUTHZ/token",
        "//integration//v1/authz/token/",
        "/integration/./v1/x/../authz/token/.",
        "/../integration/v1/authz/token/x/%2E%2e",
        "/%69ntegration/v1%2Fauthz/token%20",
        "/integration/v1/authz/token?x=1",
        "/integration;a/v1/x/..;/authz/token;jsessionid=1",
        "/integration\\v1\\authz\\token",
        "http://127.0.0.1:1/integration/v1/authz/token",
        "/company/Token/",
    ];
    for target in targets {
        let answer = gateway.raw(&format!("GET {target}"), &headers).await;
        let body: Value = serde_json::from_str(answer.lines().last().unwrap()).expect(target);
        assert_eq!(body["access_token"], KEY, "{target}");
        for method in ["POST", "HEAD", "get"] {
            let answer = gateway.raw(&format!("{method} {target}"), &headers).await;
            assert!(answer.starts_with("HTTP/1.1 405"), "{method} {target}");
        }
    }
    assert_eq!((seen.lock().unwrap().len(), fleet.token_requests()), (0, 0));
}

#[tokio::test]
async fn changed_files_are_followed_and_a_lost_one_changes_nothing() {
    let fleet = Fleet::start().await;
    let mut serve = fleet.serve("");
    serve
        .env_remove("CLEAR_CLIENT_SECRET")
        .env("CLEAR_CLIENT_SECRET_FILE", fleet.file("secret", "old\n"));
    let derived = Server::start(&mut serve).await;
    let set =
        Server::start(serve.env("CLEAR_GATEWAY_KEY_FILE", fleet.file("key", "short\r\n"))).await;
    let old_key = run(command("key")
        .env("CLEAR_BASE_URL", &fleet.base_url)
        .env("CLEAR_CLIENT_SECRET", "old"))
    .await
    .stdout
    .trim()
    .to_owned();
    // Clear refuses the old secret, so a key that the gateway knows gets 503.
    assert_eq!(derived.get(CONFIG, &old_key).await.status(), 503);
    assert_eq!(set.get(CONFIG, "short").await.status(), 503);

    fleet.file("secret", fleet.clear.secret());
    fleet.file("key", KEY);
    eventually(async || derived.ask(fleet.clear.secret()).await.0 == 200).await;
    eventually(async || set.ask(fleet.clear.secret()).await.1["access_token"] == KEY).await;
    let new_key = derived.key(fleet.clear.secret()).await;
    for (gateway, old, new) in [(&derived, &*old_key, &*new_key), (&set, "short", KEY)] {
        assert_eq!(gateway.ask("old").await.0, 401);
        assert_eq!(gateway.get(CONFIG, old).await.status(), 401);
        assert_eq!(gateway.get(CONFIG, new).await.status(), 200);
    }

    std::fs::remove_file(fleet.path("key")).unwrap();
    eventually(async || set.log().contains("CLEAR_GATEWAY_KEY_FILE cannot be read")).await;
    assert_eq!(set.get(CONFIG, KEY).await.status(), 200);
    assert_eq!(set.log().matches("short enough to guess").count(), 1);
}

#[tokio::test]
async fn a_token_from_the_portal_needs_a_key_that_is_set() {
    let fleet = Fleet::start().await;
    let token = fleet.clear.builder().build().unwrap().token().await.unwrap();
    let mut serve = fleet.serve("");
    serve.env_remove("CLEAR_CLIENT_SECRET").env_remove("CLEAR_TOKEN_STORE");
    let ran = run(serve.env("CLEAR_ACCESS_TOKEN", token.expose())).await;
    assert!(ran.code == 2 && ran.stderr.contains("CLEAR_GATEWAY_KEY"), "{ran:?}");

    let gateway = Server::start(serve.env("CLEAR_GATEWAY_KEY", KEY)).await;
    assert_eq!(gateway.ask(token.expose()).await.0, 401);
    assert_eq!(gateway.get(CONFIG, KEY).await.status(), 200);
    fleet.clear.revoke();
    // A 401 would tell the program that its key is wrong.
    let (status, body) = crate::harness::json(gateway.get(CONFIG, KEY).await).await;
    assert_eq!((status, fleet.token_requests()), (503, 1), "{body}");
}

#[tokio::test]
async fn a_key_is_changed_through_a_file_with_both_values() {
    let group = Group::start(&["pune"]).await;
    let (old, new) = (Group::key("pune"), "the next key for the erp");
    let gateway = group.gateway("").await;
    let windows = format!("\u{FEFF}# until Friday\r\n{old} \r\n\r\n\"{new}\"\r\n{new}\r\n");
    let forms: [Vec<u8>; 3] = [
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.into(),
        format!("{new}\r{old}").into(),
    ];
    for form in forms {
        group.file("pune.erp", form);
        assert!(gateway.reload().await);
        assert_eq!([gateway.whose(&old).await, gateway.whose(new).await], ["pune", "pune"]);
        assert_eq!([gateway.key(&old).await, gateway.key(new).await], [&old, new]);
        assert_eq!(gateway.whose("# until Friday").await, "401");
    }
    for not_keys in
        ["-----BEGIN KEY-----\nabc", "{\n\"key\": 1\n}", "# one\n# two", "abc # old\ndef"]
    {
        group.file("pune.erp", not_keys);
        assert!(!gateway.reload().await, "{not_keys}");
    }
    group.file("pune.erp", new);
    assert!(gateway.reload().await);
    assert_eq!([gateway.whose(&old).await, gateway.whose(new).await], ["401", "pune"]);
}
