//! Child processes that run this test binary again.

use std::{env, process::Stdio};

use tokio::process::{Child, Command};

const ROLE: &str = "CLEAR_AUTH_TEST_CHILD";

/// Runs the named test alone, with no variables but those that the caller adds.
pub fn rerun(test: &str) -> Command {
    let mut command = Command::new(env::current_exe().unwrap());
    command.args(["--exact", test, "--nocapture"]).env_clear().env(ROLE, "1");
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).kill_on_drop(true);
    command
}

pub fn is_child() -> bool {
    env::var_os(ROLE).is_some()
}

pub async fn signal(child: &Child, name: &str) {
    let script = format!("kill -{name} {}", child.id().unwrap());
    assert!(Command::new("sh").args(["-c", &script]).status().await.unwrap().success());
}
