//! `token --json`, `token --refused` and `retry`, and a wrong argument.

use clear_auth::testing::Fault;
use futures_util::future::join_all;
use http::{Method, Response, StatusCode};
use serde_json::{Value, json};
use tokio::io::AsyncWriteExt;

use crate::{
    harness::{Fleet, Group, Ran, command, eventually, finish, run},
    support::SECOND,
};

async fn refused(fleet: &Fleet, input: &str) -> Ran {
    let mut child = fleet.command("token --refused").spawn().unwrap();
    child.stdin.take().unwrap().write_all(input.as_bytes()).await.unwrap();
    finish(child).await
}

async fn printed(fleet: &Fleet, arguments: &str) -> Value {
    serde_json::from_str(&run(&mut fleet.command(arguments)).await.stdout).unwrap()
}

#[tokio::test]
async fn json_has_the_token_and_its_expiry() {
    for lifetime in [Some(3600 * SECOND), None] {
        let fleet = Fleet::start().await;
        fleet.clear.set_lifetime(lifetime);
        let (token, status) =
            (printed(&fleet, "token --json").await, printed(&fleet, "status --json").await);
        assert_eq!(
            token,
            json!({ "access_token": fleet.clear.token(), "expires_at": status["expires_at"] })
        );
        assert_eq!(token["expires_at"].is_string(), lifetime.is_some());
    }
}

#[tokio::test]
async fn many_scripts_with_one_refused_token_cost_one_request() {
    let fleet = Fleet::start().await;
    let dead = run(&mut fleet.command("token")).await.stdout;
    fleet.clear.revoke();
    let mut runs = join_all((0..20).map(|_| refused(&fleet, &dead))).await;
    runs.push(refused(&fleet, dead.trim()).await);
    for ran in runs {
        assert_eq!((ran.code, ran.stdout.trim()), (0, &*fleet.clear.token().unwrap()), "{ran:?}");
    }
    assert_eq!(fleet.token_requests(), 2);
}

#[tokio::test]
async fn the_json_form_can_be_reported_too() {
    let fleet = Fleet::start().await;
    let dead = run(&mut fleet.command("token --json")).await.stdout;
    fleet.clear.revoke();
    assert_eq!(refused(&fleet, &dead).await.stdout.trim(), fleet.clear.token().unwrap());
}

#[tokio::test]
async fn a_job_never_goes_on_without_the_store() {
    let fleet = Fleet::start().await;
    fleet.file("store", "a file, and no folder");
    let ran = run(fleet.command("token").env("CLEAR_STORE_OUTAGE", "continue")).await;
    assert_eq!((ran.code, fleet.token_requests()), (5, 0), "{ran:?}");
}

#[tokio::test]
async fn input_that_is_no_token_costs_nothing() {
    let fleet = Fleet::start().await;
    for input in ["", "\n", "hunter2\nhunter2\n"] {
        let ran = refused(&fleet, input).await;
        assert!(ran.code == 2 && ran.stderr.contains("standard input"), "{ran:?}");
        assert!(!ran.stderr.contains("hunter2"));
    }
    assert_eq!(fleet.token_requests(), 0);
}

#[tokio::test]
async fn retry_ends_a_back_off_and_revokes_no_good_token() {
    let fleet = Fleet::start().await;
    fleet.clear.fail_next(Fault::SecretRejected);
    for (task, code, requests) in
        [("token", 3, 1), ("token", 3, 1), ("retry", 0, 2), ("retry", 0, 2)]
    {
        let ran = run(&mut fleet.command(task)).await;
        assert_eq!((ran.code, fleet.token_requests()), (code, requests), "{task}: {ran:?}");
        assert!(fleet.clear.token().is_none_or(|token| !ran.stdout.contains(&token)));
    }
}

/// Slower than the library's default wait for a token.
#[tokio::test]
async fn a_slow_reply_is_waited_for() {
    let fleet = Fleet::start().await;
    fleet.clear.fail_next(Fault::Stall(32 * SECOND));
    let ran = run(&mut fleet.command("token")).await;
    assert_eq!((ran.stdout.trim(), fleet.token_requests()), (&*fleet.clear.token().unwrap(), 1));
}

#[tokio::test]
async fn with_a_mistyped_store_retry_requests_nothing_and_no_command_leaves_a_folder() {
    let fleet = Fleet::start().await;
    run(&mut fleet.command("token")).await;
    for (task, code) in [("retry", 2), ("status", 0), ("check", 0), ("key", 0)] {
        let ran = run(fleet.command(task).env("CLEAR_TOKEN_STORE", fleet.path("stor/e"))).await;
        assert_eq!((ran.code, fleet.token_requests()), (code, 1), "{task}: {ran:?}");
        assert_eq!(ran.stderr.contains("found no record"), task == "retry");
        assert!(!fleet.path("stor").exists(), "{task}");
    }
}

#[tokio::test]
async fn replacing_a_token_that_the_store_never_had_earns_a_warning() {
    let fleet = Fleet::start().await;
    assert!(refused(&fleet, "a token from elsewhere").await.stderr.contains("found no record"));
    assert!(!run(&mut fleet.command("rotate")).await.stderr.contains("found no record"));
    let ran = run(fleet.command("rotate").env("CLEAR_TOKEN_STORE", fleet.path("other"))).await;
    assert!(ran.code == 0 && ran.stderr.contains("found no record"), "{ran:?}");
}

#[tokio::test]
async fn a_misspelt_argument_is_answered_with_what_could_stand_there() {
    let cases = [
        ("serve --lisen 0", "`--listen`", "`rotate`"),
        ("status --jsn", "`--json`", "`--listen`"),
        ("rotate --confg x", "`--config`", "`serve`"),
        ("srve", "`serve`", "`--listen`"),
    ];
    for (arguments, offered, not_offered) in cases {
        let Ran { code, stderr, .. } = run(&mut command(arguments)).await;
        assert!(code == 2 && stderr.contains(offered) && !stderr.contains(not_offered), "{stderr}");
    }
}

#[tokio::test]
async fn the_suggested_retry_works_as_printed_and_covers_every_workspace_with_a_fault() {
    let group = Group::start(&["delhi", "goa", "pune", "riyadh"]).await;
    group["delhi"].set_fault(Some(Fault::IpNotAllowed));
    group["pune"].fail_next(Fault::SecretRejected);
    for name in ["delhi", "pune", "riyadh"] {
        run(&mut group.command(&format!("token --workspace {name}"))).await;
    }
    let mut suggested = String::new();
    for task in
        ["token --workspace pune", "status", "status --json", "status --workspace pune", "check"]
    {
        let printed = format!("{:?}", run(&mut group.command(task)).await);
        assert!(!printed.contains("()"), "{printed}");
        suggested =
            printed.split("`clear-auth ").nth(1).unwrap().split('`').next().unwrap().to_owned();
        assert!(suggested.starts_with("retry --config /"), "{printed}");
    }

    let ran = run(&mut command(&suggested)).await;
    assert!(ran.code == 3 && ran.stderr.contains("workspace `delhi`"), "{ran:?}");
    assert!(ran.stdout.contains("workspace `pune`: Clear issued a new token"), "{ran:?}");
    assert!(ran.stdout.ends_with("1 retried, 1 still failing, 2 with no fault on record\n"));
    assert_eq!(group.token_requests(), [2, 0, 2, 1]);

    group["delhi"].set_fault(None);
    assert_eq!(run(&mut command(&suggested)).await.code, 0);
    let again = run(&mut group.command("retry --workspace pune")).await;
    assert!(again.stdout.starts_with("No token was requested"), "{again:?}");
    assert_eq!(group.token_requests(), [3, 0, 2, 1]);
}

#[tokio::test]
async fn the_gateway_too_suggests_a_command_that_works_as_printed() {
    let group = Group::start(&["delhi", "pune"]).await;
    let (gateway, key) = (group.gateway("--log-format json").await, Group::key("pune"));
    group["pune"].fail_next(Fault::IpNotAllowed);
    let refusal = gateway.get("/whose", &key).await.text().await.unwrap();
    let command_line = format!("retry --config {}", group.path("clear.toml").display());
    let suggestion = format!("`clear-auth {command_line}`");
    gateway.logs(&suggestion).await;
    for text in [refusal, gateway.page("status", &key).await.1, gateway.log()] {
        assert!(text.contains(&suggestion) && !text.contains("()"), "{text}");
        assert!(text.lines().all(|line| serde_json::from_str::<Value>(line).is_ok()), "{text}");
    }
    assert_eq!(run(&mut command(&command_line)).await.code, 0);
    eventually(async || gateway.whose(&key).await == "pune").await;
}

#[tokio::test]
async fn status_shows_a_token_that_is_being_refused_and_retry_replaces_it() {
    let group = Group::start(&["delhi", "pune"]).await;
    let (gateway, key) = (group.gateway("").await, Group::key("pune"));
    let answer_with = |status: StatusCode| {
        let answer = move |_| Response::builder().status(status).body("pune").unwrap();
        group["pune"].route(Method::GET, "/whose", answer);
    };
    assert_eq!(gateway.whose(&key).await, "pune");
    answer_with(StatusCode::UNAUTHORIZED);
    eventually(async || gateway.whose(&key).await == "503").await;
    let status = async || run(&mut group.command("status --workspace pune")).await.stdout;
    eventually(async || status().await.contains("unavailable")).await;
    assert_ne!(run(&mut group.command("check --strict --workspace pune")).await.code, 0);

    // Clear is back, but the token did not survive.
    answer_with(StatusCode::OK);
    group["pune"].revoke();
    let requests = group.token_requests()[1];
    let retried = run(&mut group.command("retry")).await;
    assert!(
        retried.code == 0 && retried.stdout.contains("only the next one can show"),
        "{retried:?}"
    );
    assert!(!retried.stdout.contains("ready"), "{retried:?}");
    eventually(async || gateway.whose(&key).await == "pune").await;
    assert_eq!(run(&mut group.command("retry --workspace pune")).await.code, 0);
    assert_eq!(group.token_requests(), [0, requests + 1]);
}
