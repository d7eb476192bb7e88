//! A real `redis-server` on a free port, which keeps nothing on disk unless it is told to.

use std::process::Stdio;

use redis::aio::MultiplexedConnection;
use tempfile::TempDir;
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    process::{Child, Command},
};

pub use crate::port::free_port;

pub struct Redis {
    pub port: u16,
    pub process: Child,
    config: String,
    folder: TempDir,
}

impl Redis {
    /// `{port}` in `config` stands for its port.
    pub async fn start(config: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        // Another test may take the port first.
        for port in [(); 5].map(|()| free_port()) {
            if let Some(process) = launch(config, port, &folder).await {
                return Self { port, process, config: config.to_owned(), folder };
            }
        }
        panic!("redis-server would not start with: {config}");
    }

    pub async fn kill(&mut self) {
        self.process.kill().await.unwrap();
    }

    pub async fn restart(&mut self) {
        self.process = launch(&self.config, self.port, &self.folder).await.unwrap();
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    pub async fn connect(&self) -> MultiplexedConnection {
        let client = redis::Client::open(self.url()).unwrap();
        client.get_multiplexed_async_connection().await.unwrap()
    }

    pub async fn query<T: redis::FromRedisValue>(&self, line: &str) -> T {
        let mut command = redis::Cmd::new();
        command.arg(Vec::from_iter(line.split(' ')));
        command.query_async(&mut self.connect().await).await.unwrap()
    }
}

async fn launch(config: &str, port: u16, folder: &TempDir) -> Option<Child> {
    let file = folder.path().join("redis.conf");
    let config = config.replace("{port}", &port.to_string());
    std::fs::write(&file, format!("port {port}\nbind 127.0.0.1\n{config}\n")).unwrap();
    let is_sentinel = config.contains("sentinel");
    let mut process = Command::new("redis-server")
        .arg(file)
        .args(if is_sentinel { &["--sentinel"][..] } else { &["--save", ""] })
        .current_dir(folder)
        .stdout(Stdio::piped())
        .kill_on_drop(true)
        .spawn()
        .expect("redis-server is not installed; tests/run installs it");

    let mut log = BufReader::new(process.stdout.take().unwrap()).lines();
    while let Some(line) = log.next_line().await.unwrap() {
        if line.contains("eady to accept connections") || line.contains("+monitor") {
            tokio::spawn(async move { while let Ok(Some(_)) = log.next_line().await {} });
            return Some(process);
        }
    }
    None
}
