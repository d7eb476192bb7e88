//! The gateway's answers while a secret changes, and after Clear has stopped accepting one.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use axum::{Json, Router, routing::get};
use clear_auth::testing::Fault;
use http::{HeaderMap, StatusCode};
use serde_json::{Value, json};
use tokio::process::Command;

use crate::{
    harness::{Fleet, Group, KEY, SECRET_HEADER, Server, TOKEN_PATH, command, eventually, run},
    support::servers::{self, TOKEN_HEADER},
};

/// A Clear that knows every secret, and answers `/whose` with the token that it was sent.
pub async fn clear_for_any_secret() -> (String, Arc<AtomicBool>) {
    let is_down = Arc::new(AtomicBool::new(false));
    let flag = is_down.clone();
    let header = |headers: &HeaderMap, name| headers[name].to_str().unwrap().to_owned();
    let issue = async move |headers: HeaderMap| match flag.load(Relaxed) {
        true => Err(StatusCode::INTERNAL_SERVER_ERROR),
        false => {
            let token = format!("token of {}", header(&headers, SECRET_HEADER));
            Ok(Json(HashMap::from([("access_token", token)])))
        }
    };
    let whose = async move |headers: HeaderMap| header(&headers, TOKEN_HEADER);
    let app = Router::new().route(TOKEN_PATH, get(issue)).route("/whose", get(whose));
    (servers::serve(app).await, is_down)
}

fn serve_from_file(fleet: &Fleet, secret: &str) -> Command {
    let mut serve = fleet.serve("");
    serve.env_remove("CLEAR_CLIENT_SECRET").env_remove("CLEAR_TOKEN_URL");
    serve.env("CLEAR_CLIENT_SECRET_FILE", fleet.file("secret", secret));
    serve
}

async fn derived_key(base_url: &str, secret: &str) -> String {
    let variables = [("CLEAR_BASE_URL", base_url), ("CLEAR_CLIENT_SECRET", secret)];
    run(command("key").envs(variables)).await.stdout.trim().to_owned()
}

#[tokio::test]
async fn a_key_only_ever_carries_its_own_secrets_token() {
    let (mut fleet, (url, is_down)) = (Fleet::start().await, clear_for_any_secret().await);
    fleet.base_url = url;
    let mut serve = serve_from_file(&fleet, "old");
    // It belongs to the old secret, so the new one must not start with it.
    let gateway = Server::start(serve.env("CLEAR_ACCESS_TOKEN", "token of old")).await;
    let (old, new) = (gateway.key("old").await, derived_key(&fleet.base_url, "new").await);

    is_down.store(true, Relaxed);
    fleet.file("secret", "new");
    gateway.logs("has no token yet").await;
    assert_eq!([gateway.whose(&old).await, gateway.whose(&new).await], ["token of old", "503"]);
    assert_eq!((gateway.key("old").await, gateway.ask("new").await.0), (old.clone(), 500));

    is_down.store(false, Relaxed);
    gateway.logs("the old credentials no longer work").await;
    assert_eq!([gateway.whose(&old).await, gateway.whose(&new).await], ["401", "token of new"]);
    assert_eq!((gateway.ask("old").await.0, gateway.key("new").await), (401, new));
}

#[tokio::test]
async fn a_kept_key_moves_with_the_secret_and_a_new_key_never_gets_the_old_token() {
    let (group, (url, is_down)) = (Group::start(&["pune"]).await, clear_for_any_secret().await);
    let configure = |secret: &str, keys: &str| {
        group.configure(&format!(
            "base_url = '{url}'\nclient_secret = '{secret}'\nkey_files = {{ {keys} }}"
        ));
    };
    for name in ["kept", "removed", "added"] {
        group.file(name, name);
    }
    configure("old", "kept = 'kept', removed = 'removed'");
    let gateway = group.gateway("").await;
    let reached = async || {
        [gateway.whose("kept").await, gateway.whose("removed").await, gateway.whose("added").await]
    };
    assert_eq!(reached().await, ["token of old", "token of old", "401"]);

    is_down.store(true, Relaxed);
    configure("new", "kept = 'kept', added = 'added'");
    gateway.logs("has no token yet").await;
    assert_eq!(reached().await, ["token of old", "401", "503"]);

    is_down.store(false, Relaxed);
    gateway.logs("the old credentials no longer work").await;
    assert_eq!(reached().await, ["token of new", "401", "token of new"]);
}

#[tokio::test]
async fn a_secret_that_moves_to_another_workspace_leaves_its_old_keys_behind_at_once() {
    let (group, (url, is_down)) = (Group::start(&["a", "b"]).await, clear_for_any_secret().await);
    let section = |name| group.section(name).replace(group[name].url(), &url);
    group.file("a.secret", "b's");
    group.configure(&section("a"));
    let gateway = group.gateway("").await;
    assert_eq!(gateway.whose(&Group::key("a")).await, "token of b's");

    is_down.store(true, Relaxed);
    group.file("b.secret", "b's");
    group.file("right", "a's");
    group.configure(&(section("a").replace("a.secret", "right") + &section("b")));
    gateway.logs("workspace `b`: added").await;
    assert_eq!(gateway.whose(&Group::key("a")).await, "503");
    assert_eq!(gateway.whose(&Group::key("b")).await, "token of b's");
}

#[tokio::test]
async fn after_a_typo_the_old_credentials_work_and_the_status_says_why() {
    for is_in_use in [true, false] {
        let fleet = Fleet::start().await;
        let secret = fleet.clear.secret();
        let gateway = Server::start(&mut serve_from_file(&fleet, secret)).await;
        let key = derived_key(&fleet.base_url, secret).await;
        if is_in_use {
            assert_eq!(gateway.call(&key).await, 200);
        }

        fleet.file("secret", "a typo");
        gateway.logs("has no token yet").await;
        assert!(gateway.log().contains("CLI-SEC-002"));
        assert_eq!((gateway.call(&key).await, gateway.key(secret).await), (200, key.clone()));
        assert_eq!(gateway.call(&derived_key(&fleet.base_url, "a typo").await).await, 503);
        assert_eq!((gateway.ask("a typo").await.0, gateway.page("ready", "").await.0), (401, 200));
        let status: Value = serde_json::from_str(&gateway.page("status", "").await.1).unwrap();
        assert_eq!(status["state"], "degraded");
        assert_eq!(status["last_error"]["details"][0]["error_code"], "CLI-SEC-002");

        fleet.file("secret", secret);
        eventually(async || gateway.page("status", "").await.1.contains(r#""state":"ready""#))
            .await;
        assert_eq!((gateway.call(&key).await, fleet.clear.counts().tokens_issued), (200, 1));
    }
}

#[tokio::test]
async fn a_token_request_gets_clears_refusal() {
    let cases = [(Fault::SecretRejected, "CLI-SEC-002"), (Fault::IpNotAllowed, "CLI-SEC-003")];
    for (fault, code) in cases {
        for had_a_token in [false, true] {
            let fleet = Fleet::start().await;
            let (gateway, secret) = (fleet.gateway("").await, fleet.clear.secret());
            if had_a_token {
                assert_eq!(gateway.key(secret).await, KEY);
                fleet.clear.set_fault(Some(fault));
                assert_eq!((gateway.key(secret).await.as_str(), fleet.token_requests()), (KEY, 1));
                fleet.clear.revoke();
                assert_eq!(gateway.call(KEY).await, 503);
            }
            fleet.clear.set_fault(Some(fault));
            for shown in [secret, KEY, secret] {
                let (status, body) = gateway.ask(shown).await;
                assert_eq!((status, &body["errors"][0]["error_code"]), (401, &json!(code)));
            }
            assert_eq!(fleet.token_requests(), 1 + u64::from(had_a_token));
        }
    }
}

#[tokio::test]
async fn after_a_typo_with_a_new_default_key_the_old_secret_still_works() {
    for old_keys in ["", "default = 'old'"] {
        let group = Group::start(&["pune"]).await;
        let (section, secret) = (group.section("pune"), group["pune"].secret());
        let with_keys = |keys: &str| section.replace("erp = 'pune.erp'", keys);
        group.file("old", "the old default key");
        group.file("next", "the new default key");
        group.file("typo", "a typo");
        group.configure(&with_keys(old_keys));
        let gateway = group.gateway("").await;
        let old_key = gateway.key(secret).await;

        group.configure(&with_keys("default = 'next'").replace("pune.secret", "typo"));
        gateway.logs("the old secret works, but neither the old nor the new `default` key").await;
        let interim_key = gateway.key(secret).await;
        assert_eq!(gateway.whose(&interim_key).await, "pune");
        assert_eq!(
            [gateway.whose(&old_key).await, gateway.whose("the new default key").await],
            ["401", "503"]
        );

        group.file("typo", secret);
        eventually(async || gateway.whose("the new default key").await == "pune").await;
        assert_eq!(gateway.whose(&interim_key).await, "401");
    }
}
