//! One company's mistake stays its own, and a bad change replaces nothing that works.

use std::fs;

use rcgen::{CertificateParams, KeyPair, date_time_ymd};

use crate::harness::{Fleet, Group, Server, eventually, run};

const NAMES: [&str; 3] = ["delhi", "pune", "riyadh"];

async fn has_metric(gateway: &Server, line: &str) -> bool {
    gateway.monitor("/-/metrics").await.1.lines().any(|metric| metric == line)
}

async fn reached(gateway: &Server) -> Vec<String> {
    futures_util::future::join_all(NAMES.map(async |name| gateway.whose(&Group::key(name)).await))
        .await
}

#[tokio::test]
async fn the_others_start_without_a_workspace_whose_file_is_unusable() {
    let cases = [
        ("pune.secret", None, "503"),
        ("pune.secret", Some("\n"), "503"),
        ("pune.secret", Some("<no value>"), "503"),
        ("pune.erp", None, "401"),
    ];
    for (file, contents, answer) in cases {
        let group = Group::start(&NAMES).await;
        let good = fs::read(group.path(file)).unwrap();
        fs::remove_file(group.path(file)).unwrap();
        contents.inspect(|contents| group.file(file, contents));
        assert_eq!(run(&mut group.command("check")).await.code, 2);

        let gateway = group.gateway("--monitor-listen 0").await;
        assert_eq!(reached(&gateway).await, ["delhi", answer, "riyadh"]);
        assert!(has_metric(&gateway, "clear_auth_gateway_config_ok 0").await);
        let state = r#"clear_auth_gateway_workspace_state{workspace="pune",state="unavailable"} 1"#;
        assert!(has_metric(&gateway, state).await);
        assert!(gateway.monitor("/-/status").await.1.contains("_file"));
        assert_eq!(gateway.page("ready", "").await.0, 200);

        group.file(file, good);
        gateway.logs("workspace `pune`: it is served now").await;
        assert_eq!(reached(&gateway).await, NAMES);
        eventually(async || has_metric(&gateway, "clear_auth_gateway_config_ok 1").await).await;
    }
}

#[tokio::test]
async fn a_clash_at_the_start_gives_the_key_to_neither_workspace() {
    let group = Group::start(&NAMES).await;
    group.file("pune.erp", Group::key("delhi"));
    let gateway = group.gateway("").await;
    assert_eq!(reached(&gateway).await, ["401", "401", "riyadh"]);
    assert!(!gateway.reload().await);
    assert_eq!(reached(&gateway).await, ["401", "401", "riyadh"]);
}

#[tokio::test]
async fn no_mistake_of_another_workspace_holds_up_a_revocation() {
    let group = Group::start(&NAMES).await;
    let [delhi, pune, riyadh] = NAMES.map(|name| group.section(name));
    let mistakes = [
        (pune.clone(), Some(("pune.erp", Group::key("delhi")))),
        (pune.clone(), Some(("pune.secret", group["delhi"].secret().to_owned()))),
        (pune.replace("pune.erp", "delhi.erp"), None),
        (pune.replace("pune.secret", "missing"), None),
        (pune.replace("key_files", "key_file"), None),
        (format!("{pune}token_quota = 'many'\n"), None),
        (format!("{pune}[keys.audti]\nallow = []\n"), None),
        // A rename that fails must not remove the workspace.
        (pune.replace("workspaces.pune", "workspaces.poona") + "token_qota = 1\n", None),
    ];
    for (mistaken, file) in mistakes {
        group.file("pune.secret", group["pune"].secret());
        NAMES.iter().for_each(|name| group.file(&format!("{name}.erp"), Group::key(name)));
        group.configure(&format!("{delhi}{riyadh}{pune}"));
        let gateway = group.gateway("").await;
        file.inspect(|(name, contents)| group.file(name, contents));
        group.configure(&format!("{delhi}{riyadh}{mistaken}"));
        assert!(!gateway.reload().await, "{mistaken}");
        assert_eq!(reached(&gateway).await, NAMES, "{mistaken}");

        group.file("riyadh.erp", "a new key for riyadh");
        gateway.reload().await;
        assert_eq!(reached(&gateway).await, ["delhi", "pune", "401"], "{mistaken}");
        assert_eq!(gateway.whose("a new key for riyadh").await, "riyadh");

        group
            .configure(&format!("{delhi}{}{mistaken}", riyadh.replace("key_files", "# key_files")));
        gateway.reload().await;
        assert_eq!(gateway.whose("a new key for riyadh").await, "401", "{mistaken}");
        group.configure(&mistaken.replace("delhi.erp", "missing"));
        gateway.reload().await;
        assert_ne!(gateway.whose(&Group::key("delhi")).await, "delhi", "{mistaken}");
    }
}

#[tokio::test]
async fn a_key_is_revoked_although_its_table_of_rights_is_left_behind() {
    for table in ["keys.erp", "workspaces.pune.keys.erp"] {
        let group = Group::start(&["pune"]).await;
        let file = format!("{}[{table}]\nrate = '9/s'", group.section("pune"));
        group.configure(&file);
        let gateway = group.gateway("").await;
        group.configure(&file.replace("key_files", "# key_files"));
        assert!(!gateway.reload().await && gateway.log().contains("keys.erp names no key"));
        assert_eq!(gateway.whose(&Group::key("pune")).await, "401");
    }
}

#[tokio::test]
async fn a_store_that_is_mistyped_or_dropped_is_not_moved_to() {
    let group = Group::start(&["pune"]).await;
    let (gateway, pune) = (group.gateway("--monitor-listen 0").await, group.section("pune"));
    let mut mistakes = vec![
        ("token_store = 'pune.secret/store'", "the new token_store cannot be used"),
        ("", "token_store is no longer set"),
        ("token_store = ''", "token_store is no longer set"),
    ];
    if cfg!(feature = "redis") {
        mistakes.push(("token_store = 'redis://127.0.0.1:1'", "the new token_store"));
    }
    for (line, problem) in mistakes {
        group.file("clear.toml", format!("{line}\n{pune}"));
        assert!(!gateway.reload().await && gateway.log().contains(problem), "{}", gateway.log());
        eventually(async || has_metric(&gateway, "clear_auth_gateway_config_ok 0").await).await;
        assert_eq!(gateway.whose(&Group::key("pune")).await, "pune");
    }
    group.configure(&pune);
    assert!(gateway.reload().await);
    run(&mut group.command("token")).await;
    assert_eq!(group.token_requests(), [1]);
}

#[tokio::test]
async fn a_certificate_that_is_out_of_date_replaces_no_good_one() {
    let (fleet, key) = (Fleet::start().await, KeyPair::generate().unwrap());
    let install = |from, until| {
        let mut params = CertificateParams::new(["localhost".to_owned()]).unwrap();
        (params.not_before, params.not_after) =
            (date_time_ymd(from, 1, 1), date_time_ymd(until, 1, 1));
        fleet.file("cert", params.self_signed(&key).unwrap().pem());
        let expiry = params.not_after.unix_timestamp();
        format!("clear_auth_gateway_certificate_expiry_timestamp_seconds {expiry}")
    };
    fleet.file("key", key.serialize_pem());
    let expired = install(2000, 2001);
    let mut serve = fleet.serve("--tls-cert cert --tls-key key --monitor-listen 0");
    let gateway = Server::start(serve.current_dir(fleet.path(""))).await;
    gateway.logs("expired at 2001-01-01T00:00:00Z").await;
    assert!(has_metric(&gateway, &expired).await);

    let good = install(2000, 2200);
    assert!(gateway.reload().await && has_metric(&gateway, &good).await);
    for (from, until, problem) in
        [(2000, 2002, "expired at 2002"), (2199, 2201, "not valid until 2199")]
    {
        install(from, until);
        assert!(!gateway.reload().await && gateway.log().contains(problem));
        assert!(has_metric(&gateway, &good).await);
    }
}

#[tokio::test]
async fn a_comment_or_a_template_in_a_key_file_opens_nothing() {
    let group = Group::start(&["pune"]).await;
    let gateway = group.gateway("").await;
    for text in ["# revoked", "__ERP_KEY__", "#{ERP_KEY}#", "@ERP_KEY@"] {
        group.file("pune.erp", text);
        assert!(!gateway.reload().await, "{text}");
        assert_eq!(gateway.whose(text).await, "401");
    }
}

#[tokio::test]
async fn a_key_that_changes_company_or_a_change_of_store_is_warned_of() {
    let group = Group::start(&["delhi", "pune"]).await;
    let (gateway, sections) =
        (group.gateway("").await, ["delhi", "pune"].map(|name| group.section(name)));
    let renamed = sections.concat().replace("workspaces.pune", "workspaces.poona");
    group.configure(&renamed);
    assert!(gateway.reload().await && !gateway.log().contains("WARN"), "{}", gateway.log());

    let moved =
        renamed.replace("key_files = { erp = 'delhi.erp' }", "").replace("pune.erp", "delhi.erp");
    group.file("clear.toml", format!("token_store = 'mistyped'\n{moved}"));
    gateway.logs("WARN the key `erp` used to act for `delhi`, and now acts for `poona`").await;
    gateway.logs("WARN workspace `delhi`: the token store changed").await;
}
