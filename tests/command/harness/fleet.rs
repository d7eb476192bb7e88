//! What the command is set up against.

use std::{
    fs,
    path::PathBuf,
    sync::{Arc, Mutex},
};

use axum::Router;
use bytes::Bytes;
use clear_auth::testing::FakeClear;
use http::Request;
use tempfile::{TempDir, tempdir};
use tokio::process::Command;

use super::{KEY, Server, TOKEN_PATH, command};
use crate::support::servers;

/// A fake Clear, and a store for those who use it.
pub struct Fleet {
    pub clear: Arc<FakeClear>,
    /// Clear's base URL, which may be another server than the token endpoint.
    pub base_url: String,
    folder: TempDir,
}

pub type Seen = Arc<Mutex<Vec<Request<Bytes>>>>;

impl Fleet {
    pub async fn start() -> Self {
        let clear = Arc::new(servers::fake().await);
        Self { base_url: clear.url().to_owned(), clear, folder: tempdir().unwrap() }
    }

    /// Business calls go to `app`, and token requests to the fake.
    pub async fn with_app(app: Router) -> Self {
        Self { base_url: servers::serve(app).await, ..Self::start().await }
    }

    /// Business calls get 200, and are kept.
    pub async fn recording() -> (Self, Seen) {
        let seen = Seen::default();
        let log = seen.clone();
        let keep = async move |head: http::request::Parts, body: Bytes| {
            log.lock().unwrap().push(Request::from_parts(head, body));
        };
        (Self::with_app(Router::new().fallback(keep)).await, seen)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Writes a file as a secret's mount does: all at once.
    pub fn file(&self, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
        fs::write(self.path("new"), contents).unwrap();
        fs::rename(self.path("new"), self.path(name)).unwrap();
        self.path(name)
    }

    pub fn command(&self, arguments: &str) -> Command {
        let mut command = command(arguments);
        command.env("CLEAR_BASE_URL", &self.base_url).env("CLEAR_TOKEN_STORE", self.path("store"));
        command.env("CLEAR_CLIENT_SECRET", self.clear.secret()).env("CLEAR_TOKEN_QUOTA", "100000");
        if self.base_url != self.clear.url() {
            command.env("CLEAR_TOKEN_URL", format!("{}{TOKEN_PATH}", self.clear.url()));
        }
        command
    }

    /// `serve` on a free port, with a derived key.
    pub fn serve(&self, flags: &str) -> Command {
        self.command(&format!("serve --listen 0 {flags}"))
    }

    pub async fn gateway(&self, flags: &str) -> Server {
        Server::start(self.serve(flags).env("CLEAR_GATEWAY_KEY", KEY)).await
    }

    pub fn token_requests(&self) -> u64 {
        self.clear.counts().token_requests
    }
}
