//! The built `clear-auth` command.

use std::ffi::OsStr;

use clear_auth::testing::{FakeClear, Fault};
use serde_json::Value;
use tempfile::tempdir;
use tokio::process::Command;

use crate::{processes::App, support::servers::fake};

#[derive(Debug)]
pub struct Ran {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

pub fn command(clear: &FakeClear, store: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_clear-auth"));
    command.env_clear().env("CLEAR_BASE_URL", clear.url()).env("CLEAR_TOKEN_STORE", store);
    command.env("CLEAR_CLIENT_SECRET", clear.secret());
    command
}

pub async fn run(command: &mut Command, arguments: &str) -> Ran {
    let output = command.args(arguments.split(' ')).output().await.unwrap();
    Ran {
        code: output.status.code().unwrap(),
        stdout: String::from_utf8(output.stdout).unwrap(),
        stderr: String::from_utf8(output.stderr).unwrap(),
    }
}

#[tokio::test]
async fn it_works_beside_a_running_app() {
    let (clear, store) = (fake().await, tempdir().unwrap());
    let cli = async |arguments| {
        let ran = run(&mut command(&clear, store.path()), arguments).await;
        assert_eq!((ran.code, ran.stderr.as_str()), (0, ""));
        ran.stdout
    };
    assert!(cli("status").await.starts_with("state         idle\n"));
    assert_eq!(clear.counts().token_requests, 0);

    let mut app = App::start(&clear, store.path());
    app.run("load").await;
    app.run("catch up").await;
    let leaked = clear.token().unwrap();
    assert_eq!(cli("token").await, format!("{leaked}\n"));
    let (table, json) = (cli("status").await, cli("status --json").await);
    let status: Value = serde_json::from_str(&json).unwrap();
    assert_eq!((&status["state"], &status["quota_left"]), (&"ready".into(), &287.into()));
    assert!(table.contains("quota used    1\n") && !(table + &json).contains(&leaked));
    assert_eq!((clear.counts().token_requests, clear.counts().refused), (1, 0));

    let rotated = cli("rotate").await;
    app.run("catch up").await;
    let token = clear.token().unwrap();
    assert!(token != leaked && !rotated.contains(&token));
    assert_eq!((cli("token").await.trim(), clear.counts().token_requests), (token.as_str(), 2));
}

#[tokio::test]
async fn each_failure_has_its_exit_code_and_prints_only_to_standard_error() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let cases = [
        (Some(Fault::ServerError), None, 1, "answered 500"),
        (None, Some(("CLEAR_TOKEN_STORE", "")), 2, "a new one would revoke it"),
        (None, Some(("CLEAR_BASE_URL", "")), 2, "CLEAR_BASE_URL is not set"),
        (Some(Fault::IpNotAllowed), None, 3, "CLI-SEC-003"),
        (Some(Fault::OverQuota(None)), None, 4, "next try at"),
        (None, Some(("CLEAR_TOKEN_STORE", file.path().to_str().unwrap())), 5, "token store"),
    ];
    for (fault, variable, code, message) in cases {
        let (clear, store) = (fake().await, tempdir().unwrap());
        clear.set_fault(fault);
        let ran = run(command(&clear, store.path()).envs(variable), "token").await;
        assert_eq!((ran.code, ran.stdout.as_str()), (code, ""));
        assert_eq!(ran.stderr.matches(message).count(), 1, "{ran:?}");
        assert_eq!(clear.counts().token_requests, u64::from(fault.is_some()));
    }
}

#[tokio::test]
async fn rotating_in_a_loop_stays_within_the_budget() {
    let (clear, store) = (fake().await, tempdir().unwrap());
    let mut codes = Vec::new();
    for _ in 0..5 {
        let mut command = command(&clear, store.path());
        codes.push(run(command.env("CLEAR_TOKEN_QUOTA", "10/hour"), "rotate").await.code);
    }
    assert_eq!((codes, clear.counts().token_requests), (vec![0, 0, 0, 4, 4], 3));
}

#[tokio::test]
async fn a_secret_as_an_argument_is_refused_and_not_repeated() {
    let (clear, store) = (fake().await, tempdir().unwrap());
    for arguments in ["hunter2", "token hunter2", "token --secret=hunter2", "status --json=hunter2"]
    {
        let ran = run(&mut command(&clear, store.path()), arguments).await;
        assert_eq!(ran.code, 2);
        assert!(!format!("{ran:?}").contains("hunter2"));
    }
}
