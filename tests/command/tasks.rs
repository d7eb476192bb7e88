//! `token --json`, `token --refused` and `retry`.

use clear_auth::testing::Fault;
use futures_util::future::join_all;
use serde_json::{Value, json};
use tokio::io::AsyncWriteExt;

use crate::{
    harness::{Fleet, Ran, finish, run},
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
