//! The command as a server.

use serde_json::Value;
use tokio::{
    io::AsyncWriteExt,
    net::TcpStream,
    process::{Child, Command},
    time::timeout,
};

use super::{SECRET_HEADER, TOKEN_PATH, announced, eventually, json, read, rest};
use crate::support::{
    MINUTE,
    process::signal,
    servers::{CONFIG, TOKEN_HEADER, plain_reqwest},
};

/// A running `serve` or `fake`.
pub struct Server {
    pub url: String,
    pub child: Child,
    log: tempfile::NamedTempFile,
}

impl Server {
    pub async fn start(command: &mut Command) -> Self {
        let log = tempfile::NamedTempFile::new().unwrap();
        let mut child = command.stderr(log.reopen().unwrap()).spawn().unwrap();
        let url = announced(&mut child).await;
        let url = url.unwrap_or_else(|| panic!("it did not start: {}", read(log.path())));
        Self { url, child, log }
    }

    pub fn request(&self, method: &str, path: &str) -> reqwest::RequestBuilder {
        plain_reqwest().request(method.parse().unwrap(), format!("{}{path}", self.url))
    }

    pub async fn get(&self, path: &str, key: &str) -> reqwest::Response {
        self.request("GET", path).header(TOKEN_HEADER, key).send().await.unwrap()
    }

    /// The token endpoint's status and body.
    pub async fn ask(&self, secret: &str) -> (u16, Value) {
        json(self.request("GET", TOKEN_PATH).header(SECRET_HEADER, secret).send().await.unwrap())
            .await
    }

    pub async fn key(&self, secret: &str) -> String {
        self.ask(secret).await.1["access_token"].as_str().unwrap().to_owned()
    }

    pub async fn connect(&self) -> std::io::Result<TcpStream> {
        TcpStream::connect(self.url.split_once("://").unwrap().1).await
    }

    /// Opens a connection and sends these very bytes.
    pub async fn send(&self, bytes: impl AsRef<[u8]>) -> TcpStream {
        let mut stream = self.connect().await.unwrap();
        stream.write_all(bytes.as_ref()).await.unwrap();
        stream
    }

    /// The whole answer to a request that no client library would send as it is.
    pub async fn raw(&self, method_and_target: &str, headers: &str) -> String {
        let request =
            format!("{method_and_target} HTTP/1.1\r\nconnection: close\r\n{headers}\r\n\r\n");
        rest(self.send(request).await).await
    }

    /// The status of a business call with this key.
    pub async fn call(&self, key: &str) -> u16 {
        self.get(CONFIG, key).await.status().as_u16()
    }

    /// The status and the body of a path under `/-/` on the main address.
    pub async fn page(&self, name: &str, key: &str) -> (u16, String) {
        let response = self.get(&format!("/-/{name}"), key).await;
        (response.status().as_u16(), response.text().await.unwrap())
    }

    /// The same on the address of `--monitor-listen`.
    pub async fn monitor(&self, path: &str) -> (u16, String) {
        self.logs("monitoring on ").await;
        let log = self.log();
        let url = log.split("monitoring on ").nth(1).unwrap().split(['\n', '"']).next().unwrap();
        let response = plain_reqwest().get(format!("{url}{path}")).send().await.unwrap();
        (response.status().as_u16(), response.text().await.unwrap())
    }

    /// Sends SIGHUP, and says whether every file could then be used.
    pub async fn reload(&self) -> bool {
        let start = self.log().len();
        signal(&self.child, "HUP").await;
        let since = || self.log()[start..].split_once("SIGHUP").unwrap_or_default().1.to_owned();
        let endings = ["reloaded", "stays in use", "is not served"];
        eventually(async || endings.iter().any(|ending| since().contains(ending))).await;
        since().contains("reloaded")
    }

    /// Waits until the log holds `text`.
    pub async fn logs(&self, text: &str) {
        eventually(async || self.log().contains(text)).await;
    }

    pub fn log(&self) -> String {
        read(self.log.path())
    }

    /// Stops it with SIGTERM, and gives its whole log.
    pub async fn stop(mut self) -> String {
        signal(&self.child, "TERM").await;
        assert_eq!(self.exit_code().await, 0);
        self.log()
    }

    pub async fn exit_code(&mut self) -> i32 {
        timeout(MINUTE, self.child.wait()).await.unwrap().unwrap().code().unwrap()
    }
}
