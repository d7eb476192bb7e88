//! Changes to the config file while the gateway runs.

use std::cell::Cell;

use clear_auth::testing::Fault;
use futures_util::future::join_all;
use tokio::io::AsyncWriteExt;

use crate::{
    harness::{Group, Server, eventually, rest, run},
    support::{SECOND, process::signal, servers::TOKEN_HEADER},
};

async fn reload(gateway: &Server) {
    let count = || gateway.log().matches("INFO reloaded").count();
    let before = count();
    signal(&gateway.child, "HUP").await;
    eventually(async || count() > before).await;
}

#[tokio::test]
async fn under_load_reloads_drop_no_request_cross_no_token_and_cost_none() {
    let names = ["delhi", "pune", "riyadh"];
    let group = Group::start(&names).await;
    let gateway = group.gateway("").await;
    let [delhi, pune, riyadh] = names.map(|name| group.section(name));
    for name in names {
        assert_eq!(gateway.whose(&Group::key(name)).await, name);
    }

    let (done, calls) = (Cell::new(false), Cell::new(0));
    let load = names.iter().cycle().take(6).map(async |&name| {
        while !done.get() {
            let reached = gateway.whose(&Group::key(name)).await;
            // Only riyadh is ever removed.
            assert!(reached == name || (name, &*reached) == ("riyadh", "401"), "{name}: {reached}");
            calls.set(calls.get() + 1);
        }
    });
    let reloads = async {
        for round in 0..4 {
            let files = [
                format!("{delhi}{pune}"),
                format!("{riyadh}{delhi}token_timeout = {}\n{pune}", 50 + round),
                format!(
                    "{}{pune}{riyadh}",
                    delhi.replace("workspaces.delhi", "workspaces.renamed")
                ),
                format!("{delhi}{pune}token_store = 'moved-{round}'\n{riyadh}"),
            ];
            for file in files {
                group.configure(&file);
                reload(&gateway).await;
                let wanted = calls.get() + 12;
                eventually(async || calls.get() >= wanted).await;
            }
        }
        done.set(true);
    };
    tokio::join!(join_all(load), reloads);
    assert_eq!((group.token_requests(), group.refused()), (vec![1, 1, 1], 0));
}

#[tokio::test]
async fn a_changed_file_is_followed_and_a_removed_key_stops_only_its_program() {
    let group = Group::start(&["delhi", "pune"]).await;
    let pune = group.section("pune");
    let (erp, crm) = (Group::key("pune"), "the-crm-key-for-pune");
    group.file("crm", crm);
    group.configure(&pune.replace("{ erp", "{ crm = 'crm', erp"));
    let gateway = group.gateway("").await;
    assert_eq!(
        [gateway.whose(crm).await, gateway.whose(&Group::key("delhi")).await],
        ["pune", "401"]
    );

    group.configure(&(pune + &group.section("delhi")));
    gateway.logs("workspace `pune`: the key `crm` was removed").await;
    assert_eq!([gateway.whose(crm).await, gateway.whose(&erp).await], ["401", "pune"]);
    assert_eq!(gateway.ask(crm).await.0, 401);
    assert_eq!(gateway.whose(&Group::key("delhi")).await, "delhi");
    assert_eq!(group.token_requests(), [1, 1]);
}

#[tokio::test]
async fn a_bad_file_is_reported_and_the_last_good_one_stays_in_use() {
    let group = Group::start(&["delhi", "pune"]).await;
    let gateway = group.gateway("").await;
    let (delhi, pune) = (group.section("delhi"), group.section("pune"));
    let bad_files = [
        (format!("{delhi}client_secret = hunter2"), "not valid TOML"),
        (String::new(), "has no workspace"),
        (format!("{delhi}{}", pune.replace("pune.erp", "delhi.erp")), "is the same as"),
        (format!("{delhi}{}", pune.replace("pune.erp", "later")), "key_files.erp cannot be read"),
    ];
    for (file, problem) in bad_files {
        group.configure(&file);
        gateway.logs(problem).await;
        assert_eq!(gateway.whose(&Group::key("pune")).await, "pune");
    }
    let has_metric = async |line| gateway.page("metrics", "").await.1.contains(line);
    assert!(has_metric("clear_auth_gateway_config_ok 0").await);

    // A leaked key can still be replaced meanwhile.
    group.file("delhi.erp", "a-new-key-for-delhi");
    eventually(async || gateway.whose("a-new-key-for-delhi").await == "delhi").await;

    group.file("later", "a-key-that-came-late");
    gateway.logs("every file is usable again").await;
    assert_eq!(gateway.whose("a-key-that-came-late").await, "pune");
    eventually(async || has_metric("clear_auth_gateway_config_ok 1").await).await;
    assert!(!gateway.stop().await.contains("hunter2"));
}

#[tokio::test]
async fn a_removed_workspace_finishes_its_request_though_that_needs_a_new_token() {
    let group = Group::start(&["delhi", "pune"]).await;
    let (gateway, key) = (group.gateway("").await, Group::key("pune"));
    assert_eq!(gateway.whose(&key).await, "pune");
    let head = format!("PUT /echo HTTP/1.1\r\nconnection: close\r\n{TOKEN_HEADER}: {key}\r\n");
    group["pune"].revoke();
    group["pune"].fail_next(Fault::Stall(3 * SECOND));
    let mut upload = gateway.send(head + "content-length: 2\r\n\r\n[").await;
    eventually(async || group.refused() == 1).await;

    group.configure(&group.section("delhi"));
    reload(&gateway).await;
    assert_eq!(gateway.whose(&key).await, "401");
    upload.write_all(b"]").await.unwrap();
    assert!(rest(upload).await.ends_with("\r\n\r\n[]"));
}

#[tokio::test]
async fn a_removed_workspaces_token_in_flight_is_saved() {
    let group = Group::start(&["delhi", "pune"]).await;
    let gateway = group.gateway("--upstream-timeout 1").await;
    group["pune"].fail_next(Fault::Stall(6 * SECOND));
    // The request gives up first, so that nothing but the token request keeps the workspace open.
    assert_ne!(gateway.whose(&Group::key("pune")).await, "pune");
    eventually(async || group["pune"].counts().token_requests == 1).await;

    group.configure(&group.section("delhi"));
    reload(&gateway).await;
    gateway.stop().await;
    group.configure(&group.section("pune"));
    assert_eq!(
        run(&mut group.command("token")).await.stdout.trim(),
        group["pune"].token().unwrap()
    );
    assert_eq!(group.token_requests(), [0, 1]);
}

/// Kubernetes updates a volume by pointing the link `..data` at a new folder.
#[tokio::test]
async fn a_volume_that_is_updated_through_a_link_is_followed() {
    let group = Group::start(&["pune"]).await;
    let update = |folder: &str, key: &str| {
        std::fs::create_dir(group.path(folder)).unwrap();
        group.file(&format!("{folder}/key"), key);
        std::os::unix::fs::symlink(folder, group.path("link")).unwrap();
        std::fs::rename(group.path("link"), group.path("..data")).unwrap();
    };
    update("first", "the-key-number-one");
    group.configure(&group.section("pune").replace("pune.erp", "..data/key"));
    let gateway = group.gateway("").await;
    update("second", "the-key-number-two");
    eventually(async || gateway.whose("the-key-number-two").await == "pune").await;
    assert_eq!(gateway.whose("the-key-number-one").await, "401");
}

#[tokio::test]
async fn a_portal_token_that_a_reload_refuses_is_not_used_after_a_401_either() {
    let group = Group::start(&["pune", "riyadh"]).await;
    let portal = |name| group.section(name).replace("client_secret_file", "access_token_file");
    let token = group["pune"].builder().build().unwrap().token().await.unwrap();
    group.file("pune.secret", "revoked long ago");
    group.file("riyadh.secret", token.expose());
    group.configure(&(portal("pune") + &portal("riyadh")));
    let gateway = group.gateway("").await;
    assert_eq!(gateway.whose(&Group::key("pune")).await, "503");

    // Pune's fake would accept it, and so shows whether it was sent.
    group.file("pune.secret", token.expose());
    eventually(async || gateway.log().contains("the last good configuration stays")).await;
    assert_eq!(gateway.whose(&Group::key("pune")).await, "503");
}

#[tokio::test]
async fn a_leftover_access_token_is_not_taken_to_a_new_host() {
    let group = Group::start(&["pune", "riyadh"]).await;
    let token = group["pune"].builder().build().unwrap().token().await.unwrap();
    let section = group.section("pune") + &format!("access_token = '{}'\n", token.expose());
    group.configure(&section);
    let gateway = group.gateway("").await;
    assert_eq!(gateway.whose(&Group::key("pune")).await, "pune");

    group.configure(&section.replace(group["pune"].url(), group["riyadh"].url()));
    reload(&gateway).await;
    assert_eq!(gateway.whose(&Group::key("pune")).await, "pune");
    assert_eq!(group.refused(), 0);
}

#[tokio::test]
async fn a_rename_keeps_the_old_secret_while_the_new_one_has_no_token() {
    let group = Group::start(&["pune"]).await;
    let gateway = group.gateway("").await;
    assert_eq!(gateway.whose(&Group::key("pune")).await, "pune");
    group.file("pune.secret", "a typo");
    reload(&gateway).await;
    group.configure(&group.section("pune").replace("workspaces.pune", "workspaces.poona"));
    reload(&gateway).await;
    assert_eq!(gateway.whose(&Group::key("pune")).await, "pune");
}

#[tokio::test]
async fn a_failed_reload_does_not_forget_a_missing_files_last_value() {
    let group = Group::start(&["delhi", "pune", "riyadh"]).await;
    let gateway = group.gateway("").await;
    std::fs::remove_file(group.path("riyadh.erp")).unwrap();
    group.file("pune.erp", Group::key("delhi"));
    let failures = || gateway.log().matches("the last good configuration stays").count();
    for _ in 0..2 {
        let before = failures();
        signal(&gateway.child, "HUP").await;
        eventually(async || failures() > before).await;
    }

    group.file("pune.erp", "a new key for the erp in pune");
    eventually(async || gateway.whose("a new key for the erp in pune").await == "pune").await;
    assert_eq!(gateway.whose(&Group::key("riyadh")).await, "riyadh");
}
