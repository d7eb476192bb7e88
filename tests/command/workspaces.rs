//! Several workspaces behind one gateway, and the other commands on the same config file.

use clear_auth::testing::Fault;
use http::{Method, Response};
use serde_json::Value;

use crate::{
    harness::{Group, SECRET_HEADER, eventually, run},
    support::{MINUTE, servers::TOKEN_HEADER},
};

const NAMES: [&str; 3] = ["delhi", "pune", "riyadh"];

#[tokio::test]
async fn the_secret_or_the_key_picks_the_workspace() {
    let group = Group::start(&NAMES).await;
    let gateway = group.gateway("").await;
    assert_eq!(group.token_requests(), [0, 0, 0]);
    for name in NAMES {
        let (derived, erp) = (gateway.key(group[name].secret()).await, Group::key(name));
        let printed = run(&mut group.command(&format!("key --workspace {name}"))).await.stdout;
        assert_eq!(printed, format!("{derived}\n"));
        // A program that is given its key as its "secret" gets the same key back.
        assert_eq!(gateway.key(&erp).await, erp);
        assert_eq!([gateway.whose(&derived).await, gateway.whose(&erp).await], [name; 2]);
    }
    assert_eq!((group.token_requests(), group.refused()), (vec![1, 1, 1], 0));

    let log = gateway.stop().await;
    assert!(log.contains("forwarded workspace=pune key=erp\n"), "{log}");
    assert!(log.contains("forwarded workspace=riyadh key=default\n"), "{log}");
}

/// Short keys are stored in the lookup table itself, and long ones apart from it.
#[tokio::test]
async fn keys_that_differ_only_in_length_are_told_apart() {
    let group = Group::start(&NAMES).await;
    let keys = [104, 105, 256].map(|length| "k".repeat(length));
    for (name, key) in NAMES.iter().zip(&keys) {
        group.file(&format!("{name}.erp"), key);
    }
    let gateway = group.gateway("").await;
    for (name, key) in NAMES.into_iter().zip(&keys) {
        assert_eq!(gateway.whose(key).await, name);
    }
    for length in [103, 106, 255, 257] {
        assert_eq!(gateway.whose(&"k".repeat(length)).await, "401");
    }
}

#[tokio::test]
async fn a_repeated_token_is_replaced_with_the_credential_that_was_accepted() {
    let group = Group::start(&NAMES).await;
    group["pune"].route(Method::GET, "/echo", |request| {
        Response::builder().header("echo", &request.headers()[TOKEN_HEADER]).body("").unwrap()
    });
    let gateway = group.gateway("").await;
    let request = gateway.request("GET", "/echo").header(TOKEN_HEADER, "not-a-key");
    let response = request.header(SECRET_HEADER, Group::key("pune")).send().await.unwrap();
    assert_eq!(response.headers()["echo"], Group::key("pune"));
}

#[tokio::test]
async fn keys_of_two_workspaces_in_one_request_are_refused() {
    let group = Group::start(&NAMES).await;
    let gateway = group.gateway("").await;
    for header in [TOKEN_HEADER, "x-clear-auth-token", SECRET_HEADER] {
        let request = gateway.request("GET", "/whose").header(TOKEN_HEADER, Group::key("pune"));
        assert_eq!(request.header(header, Group::key("delhi")).send().await.unwrap().status(), 401);
    }
    assert_eq!(group.token_requests(), [0, 0, 0]);
}

#[tokio::test]
async fn no_workspaces_credential_is_logged_whoever_sends_it() {
    let group = Group::start(&NAMES).await;
    let gateway = group.gateway("").await;
    for name in NAMES {
        gateway.get(&format!("/a/{}/b", Group::key(name)), &Group::key("pune")).await;
        gateway.get(&format!("/{}", group[name].secret()), "").await;
    }
    let log = gateway.stop().await;
    assert_eq!(log.matches(" GET [hidden] ").count(), 6, "{log}");
}

#[tokio::test]
async fn a_refused_or_hanging_workspace_holds_up_no_other() {
    let group = Group::start(&NAMES).await;
    group["delhi"].set_fault(Some(Fault::SecretRejected));
    group["pune"].set_fault(Some(Fault::Stall(10 * MINUTE)));
    let gateway = group.gateway("").await;
    let hanging = format!("GET /whose HTTP/1.1\r\n{TOKEN_HEADER}: {}\r\n\r\n", Group::key("pune"));
    let _waiting = futures_util::future::join_all((0..20).map(|_| gateway.send(&hanging))).await;
    eventually(async || group["pune"].counts().token_requests == 1).await;

    assert_eq!(gateway.whose(&Group::key("delhi")).await, "503");
    assert_eq!(gateway.page("ready", "").await.0, 200);
    assert_eq!(gateway.whose(&Group::key("riyadh")).await, "riyadh");
    assert_eq!(gateway.page("ready", "").await.0, 200);
}

#[cfg(feature = "redis")]
#[tokio::test]
async fn workspaces_on_one_store_share_its_connection() {
    // It accepts connections and never answers, so each client of it holds its own.
    let store = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let names = ["a", "b", "c", "d", "e", "f", "g", "h"];
    let group = Group::start(&names).await;
    let sections: String = names.iter().map(|name| group.section(name)).collect();
    let url = format!("redis://{}", store.local_addr().unwrap());
    group.file("clear.toml", format!("token_store = '{url}'\n{sections}"));
    let gateway = group.gateway("").await;

    let (count, mut held) = (std::cell::Cell::new(0), Vec::new());
    let accept = async {
        loop {
            held.push(store.accept().await.unwrap());
            count.set(held.len());
        }
    };
    let probe = async {
        assert_eq!(gateway.page("ready", "").await.0, 503);
        eventually(async || count.get() > 0).await;
    };
    tokio::select! { () = accept => {}, () = probe => {} }
    assert_eq!(count.get(), 1);
}

#[tokio::test]
async fn a_command_on_one_token_needs_the_workspaces_name() {
    let group = Group::start(&NAMES).await;
    for task in ["token", "rotate", "key", "token --workspace hunter2"] {
        let ran = run(&mut group.command(task)).await;
        assert!(
            ran.code == 2 && ran.stderr.contains("--workspace (delhi, pune, riyadh)"),
            "{ran:?}"
        );
        assert!(!ran.stderr.contains("hunter2"));
    }
    // Only the chosen workspace's files must be readable.
    std::fs::remove_file(group.path("delhi.secret")).unwrap();
    let token = run(&mut group.command("token --workspace pune")).await.stdout;
    assert_eq!(token.trim(), group["pune"].token().unwrap());
    assert_eq!(run(&mut group.command("retry --workspace pune")).await.code, 0);
    assert_eq!(run(&mut group.command("rotate --workspace pune")).await.code, 0);
    assert_eq!(group.token_requests(), [0, 2, 0]);

    group.configure(&group.section("pune"));
    assert_eq!(
        run(&mut group.command("token")).await.stdout.trim(),
        group["pune"].token().unwrap()
    );
}

#[tokio::test]
async fn status_and_check_cover_every_workspace_though_one_fails() {
    let group = Group::start(&NAMES).await;
    run(&mut group.command("token --workspace riyadh")).await;
    assert_eq!(run(&mut group.command("check")).await.code, 0);
    std::fs::remove_file(group.path("pune.secret")).unwrap();

    let table = run(&mut group.command("status")).await;
    let start = |line: &str| line.split_whitespace().take(2).collect::<Vec<_>>().join(" ");
    let rows: Vec<_> = table.stdout.lines().map(start).collect();
    assert_eq!(rows, ["workspace state", "delhi idle", "pune unknown", "riyadh ready"]);
    assert!(table.code == 2 && table.stderr.contains("`pune`: client_secret_file"), "{table:?}");

    let json = run(&mut group.command("status --json")).await.stdout;
    let json: Value = serde_json::from_str(&json).unwrap();
    assert_eq!((&json[2]["name"], &json[2]["quota_used"]), (&"riyadh".into(), &1.into()));

    let check = run(&mut group.command("check")).await;
    assert!(check.code == 2 && check.stderr.ends_with("failed: settings of `pune`\n"), "{check:?}");
    assert_eq!(check.stdout.matches("ok    Clear").count(), 3, "{check:?}");
    assert_eq!(group.token_requests(), [0, 0, 1]);
}
