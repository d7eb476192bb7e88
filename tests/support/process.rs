//! Child processes that run this test binary again.

use std::{env, path::PathBuf, process::Stdio};

use tokio::process::{Child, Command};

const ROLE: &str = "CLEAR_AUTH_TEST_CHILD";

/// Runs the named test alone, with no variables but those that the caller adds.
pub fn rerun(test: &str) -> Command {
    rerun_from(env::current_exe().unwrap(), test)
}

/// The same, from a copy of this binary.
pub fn rerun_from(program: PathBuf, test: &str) -> Command {
    let mut command = Command::new(program);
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
