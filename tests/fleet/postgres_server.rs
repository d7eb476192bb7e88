//! A real PostgreSQL server or PgBouncer on a free port. Under root, both run as `postgres`.

use std::{
    fs,
    os::unix::{
        fs::{MetadataExt, PermissionsExt, chown},
        process::CommandExt,
    },
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    sync::LazyLock,
    time::Duration,
};

use tempfile::TempDir;
use tokio_postgres::{Client, NoTls, SimpleQueryMessage};

use crate::port::free_port;

/// `postgres` needs no password, and `localhost` needs TLS and a certificate.
const ACCESS: &str = "
    local all all trust
    host all,replication postgres 127.0.0.1/32 trust
    hostssl all localhost 127.0.0.1/32 cert
    host all all 127.0.0.1/32 scram-sha-256";

static BIN: LazyLock<PathBuf> = LazyLock::new(|| {
    output(&mut Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/postgres-bin"))).into()
});

pub struct Postgres {
    pub port: u16,
    pub folder: TempDir,
    process: Option<Child>,
}

impl Postgres {
    pub async fn start(config: &str) -> Self {
        Self::start_with(config, &[]).await
    }

    /// `files` go into its data folder.
    pub async fn start_with(config: &str, files: &[(&str, &str)]) -> Self {
        let server = Self::new();
        let options = "-D . -U postgres -E UTF8 --locale C --no-sync";
        output(server.command(BIN.join("initdb")).args(options.split(' ')));
        let folder = server.folder.path().display();
        let common =
            format!("listen_addresses = '127.0.0.1'\nunix_socket_directories = '{folder}'");
        server.write("postgresql.conf", &format!("{common}\nshared_buffers = 16MB\n{config}"));
        server.write("pg_hba.conf", ACCESS);
        files.iter().for_each(|(name, text)| server.write(name, text));
        server.on_a_free_port().await
    }

    /// A server that follows this one.
    pub async fn standby(&self) -> Self {
        let standby = Self::new();
        let options = ["-D", ".", "-R", "-c", "fast", "--no-sync", "-d", &self.url()];
        output(standby.command(BIN.join("pg_basebackup")).args(options));
        standby.on_a_free_port().await
    }

    /// A PgBouncer in transaction mode, with two connections to this server.
    pub async fn pooler(&self) -> Self {
        let pooler = Self::new();
        pooler.write("users", "\"postgres\" \"\"");
        pooler.write("target", &self.port.to_string());
        pooler.on_a_free_port().await
    }

    pub fn url(&self) -> String {
        format!("postgres://postgres@127.0.0.1:{}/postgres", self.port)
    }

    pub async fn connect(&self) -> Client {
        let (client, driver) = tokio_postgres::connect(&self.url(), NoTls).await.unwrap();
        tokio::spawn(driver);
        client
    }

    /// Runs `sql`, and returns the first value that it gives.
    pub async fn query(&self, sql: &str) -> String {
        let messages = self.connect().await.simple_query(sql).await.unwrap();
        let value = |message| match message {
            SimpleQueryMessage::Row(row) => row.get(0).map(str::to_owned),
            _ => None,
        };
        messages.into_iter().find_map(value).unwrap_or_default()
    }

    /// Stops it with no checkpoint and no goodbye.
    pub fn crash(&mut self) {
        if let Some(mut process) = self.process.take() {
            let signal = if self.folder.path().join("target").exists() { "KILL" } else { "QUIT" };
            output(Command::new("sh").args(["-c", &format!("kill -{signal} {}", process.id())]));
            process.wait().unwrap();
        }
    }

    /// Says whether it came up.
    pub async fn launch(&mut self) -> bool {
        let mut command = self.command(BIN.join("postgres"));
        command.args(["-D", ".", "-p", &self.port.to_string()]);
        if let Ok(target) = fs::read_to_string(self.folder.path().join("target")) {
            let config = format!(
                "[databases]\n* = host=127.0.0.1 port={target}\n[pgbouncer]\nlisten_port = {}\n\
                 listen_addr = 127.0.0.1\nunix_socket_dir =\nauth_type = trust\nauth_file = users\n\
                 pool_mode = transaction\ndefault_pool_size = 2\nserver_round_robin = 1\n",
                self.port,
            );
            self.write("pgbouncer.ini", &config);
            let debian = Path::new("/usr/sbin/pgbouncer");
            command = self.command(if debian.exists() { debian } else { "pgbouncer".as_ref() });
            command.arg("pgbouncer.ini");
        }
        let log = self.folder.path().join("log");
        command.stderr(fs::File::create(&log).unwrap());
        self.process = Some(command.spawn().expect("tests/run installs what is missing"));
        while self.process.as_mut().unwrap().try_wait().unwrap().is_none() {
            let log = fs::read_to_string(&log).unwrap();
            if log.contains("is ready to accept") || log.contains("process up") {
                return true;
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        self.process = None;
        false
    }

    fn new() -> Self {
        // Short enough for a socket's path, and within the reach of any user.
        let folder = tempfile::tempdir_in("/tmp").unwrap();
        fs::set_permissions(&folder, fs::Permissions::from_mode(0o700)).unwrap();
        if folder.path().metadata().unwrap().uid() == 0 {
            let id = |flag| output(Command::new("id").args([flag, "postgres"])).parse().ok();
            chown(&folder, id("-u"), id("-g")).unwrap();
        }
        Self { port: 0, folder, process: None }
    }

    async fn on_a_free_port(mut self) -> Self {
        // Another test may take the port first.
        for _ in 0..5 {
            self.port = free_port();
            if self.launch().await {
                return self;
            }
        }
        panic!("it would not start: {:?}", fs::read_to_string(self.folder.path().join("log")));
    }

    fn command(&self, program: impl AsRef<Path>) -> Command {
        let (mut command, owner) =
            (Command::new(program.as_ref()), self.folder.path().metadata().unwrap());
        command.current_dir(&self.folder).uid(owner.uid()).gid(owner.gid()).stdin(Stdio::null());
        command
    }

    fn write(&self, name: &str, text: &str) {
        let (path, owner) = (self.folder.path().join(name), self.folder.path().metadata().unwrap());
        fs::write(&path, text).unwrap();
        fs::set_permissions(&path, fs::Permissions::from_mode(0o600)).unwrap();
        chown(path, Some(owner.uid()), None).unwrap();
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.crash();
    }
}

fn output(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {output:?}");
    String::from_utf8(output.stdout).unwrap().trim().to_owned()
}
