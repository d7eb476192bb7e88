//! Several workspaces, each with a fake Clear of its own, and the config file that names them.

use std::{fs, ops::Index, path::PathBuf};

use clear_auth::testing::FakeClear;
use http::{Method, Response};
use tempfile::{TempDir, tempdir};
use tokio::process::Command;

use super::{Server, command};
use crate::support::servers;

pub struct Group {
    fakes: Vec<(&'static str, FakeClear)>,
    folder: TempDir,
}

impl Group {
    /// Each workspace has the files `NAME.secret` and `NAME.erp`, and its fake answers `/whose`
    /// with its name. The config file starts with all of them.
    pub async fn start(names: &[&'static str]) -> Self {
        let mut group = Self { fakes: Vec::new(), folder: tempdir().unwrap() };
        for &name in names {
            let clear = servers::fake().await;
            clear.route(Method::GET, "/whose", move |_| Response::new(name));
            group.file(&format!("{name}.secret"), clear.secret());
            group.file(&format!("{name}.erp"), Self::key(name));
            group.fakes.push((name, clear));
        }
        group.configure(&names.iter().map(|name| group.section(name)).collect::<String>());
        group
    }

    /// The workspace's key that is named `erp`.
    pub fn key(name: &str) -> String {
        format!("the-erp-key-for-{name}")
    }

    pub fn section(&self, name: &str) -> String {
        format!(
            "[workspaces.{name}]\nbase_url = '{}'\nclient_secret_file = '{name}.secret'\n\
             key_files = {{ erp = '{name}.erp' }}\n",
            self[name].url(),
        )
    }

    /// Writes the config file, with one folder store as the default.
    pub fn configure(&self, sections: &str) {
        self.file("clear.toml", format!("token_store = 'store'\ntoken_quota = 100000\n{sections}"));
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Writes a file all at once.
    pub fn file(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.path("new"), contents).unwrap();
        fs::rename(self.path("new"), self.path(name)).unwrap();
    }

    /// It runs in another folder than the config file's.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = command(arguments);
        command.arg("--config").arg(self.path("clear.toml"));
        command
    }

    pub async fn gateway(&self, flags: &str) -> Server {
        Server::start(&mut self.command(&format!("serve --listen 0 {flags}"))).await
    }

    pub fn token_requests(&self) -> Vec<u64> {
        self.fakes.iter().map(|(_, clear)| clear.counts().token_requests).collect()
    }

    /// Calls that reached a fake without its live token.
    pub fn refused(&self) -> u64 {
        self.fakes.iter().map(|(_, clear)| clear.counts().refused).sum()
    }
}

impl Index<&str> for Group {
    type Output = FakeClear;

    fn index(&self, name: &str) -> &FakeClear {
        &self.fakes.iter().find(|(known, _)| *known == name).unwrap().1
    }
}

impl Server {
    /// The name of the fake that a call with this key reaches, or else the status.
    pub async fn whose(&self, key: &str) -> String {
        let response = self.get("/whose", key).await;
        match response.status().as_u16() {
            200 => response.text().await.unwrap(),
            status => status.to_string(),
        }
    }
}
