//! The places where a fleet keeps its record.

use std::{net::TcpListener, process::Stdio};

use tempfile::TempDir;
use tokio::{
    io::{self, AsyncBufReadExt, BufReader},
    process::{Child, Command},
};

use super::Model;

pub enum Storage {
    Folder(TempDir),
    Redis { url: String, _server: Child },
    Memory(Model),
}

impl Storage {
    pub fn folder() -> Self {
        Self::Folder(TempDir::new().unwrap())
    }

    pub async fn redis() -> Self {
        // Another test may take the port first.
        for _ in 0..5 {
            let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
            let mut server = Command::new("redis-server")
                .args(["--bind", "127.0.0.1", "--port", &port.to_string(), "--save", ""])
                .stdout(Stdio::piped())
                .kill_on_drop(true)
                .spawn()
                .expect("redis-server is not installed; .ci/mixed-fleet installs it");
            let mut log = BufReader::new(server.stdout.take().unwrap()).lines();
            while let Some(line) = log.next_line().await.unwrap() {
                if line.to_lowercase().contains("ready to accept connections") {
                    tokio::spawn(async { io::copy(&mut log.into_inner(), &mut io::sink()).await });
                    return Self::Redis {
                        url: format!("redis://127.0.0.1:{port}"),
                        _server: server,
                    };
                }
            }
        }
        panic!("redis-server would not start");
    }
}
