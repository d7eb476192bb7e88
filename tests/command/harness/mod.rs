//! Starts the command, and talks to it.

mod fleet;
mod group;
mod server;

use std::{fs, path::Path, process::Stdio};

use serde_json::Value;
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, BufReader},
    net::TcpStream,
    process::{Child, Command},
    time::timeout,
};

pub use self::{fleet::Fleet, group::Group, server::Server};
use crate::support::MINUTE;
pub use crate::support::wait::eventually;

pub const TOKEN_PATH: &str = "/integration/v1/authz/token";
pub const SECRET_HEADER: &str = "x-clear-client-secret";
/// The key of a gateway that [`Fleet::gateway`] starts.
pub const KEY: &str = "a-gateway-key-for-tests";

#[derive(Debug)]
pub struct Ran {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

pub fn command(arguments: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_clear-auth"));
    command.args(arguments.split_whitespace()).env_clear().kill_on_drop(true);
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

/// The URL that a server prints once it listens.
pub async fn announced(child: &mut Child) -> Option<String> {
    let line = BufReader::new(child.stdout.take()?).lines().next_line().await.unwrap()?;
    Some(line.strip_prefix("listening on ")?.to_owned())
}

pub async fn run(command: &mut Command) -> Ran {
    let command = command.stdout(Stdio::piped()).stderr(Stdio::piped()).kill_on_drop(true);
    finish(command.spawn().unwrap()).await
}

pub async fn finish(child: Child) -> Ran {
    let output = timeout(5 * MINUTE, child.wait_with_output()).await.unwrap().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Ran {
        code: output.status.code().unwrap(),
        stdout: text(output.stdout),
        stderr: text(output.stderr),
    }
}

/// A program on the PATH, which goes through no proxy.
pub fn program(name: &str) -> Command {
    let mut command = Command::new(name);
    command.env("no_proxy", "*").kill_on_drop(true);
    command
}

pub async fn json(response: reqwest::Response) -> (u16, Value) {
    (response.status().as_u16(), response.json().await.unwrap())
}

/// All that is still to come on a connection.
pub async fn rest(mut stream: TcpStream) -> String {
    let mut text = String::new();
    timeout(MINUTE, stream.read_to_string(&mut text)).await.unwrap().unwrap();
    text
}

pub fn read(path: impl AsRef<Path>) -> String {
    fs::read_to_string(path).unwrap()
}
