//! Redis and PostgreSQL under a private CA, with a certificate that names only `localhost`.

use std::fs;

use clear_auth::store::{self, PostgresStore, RedisStore, Store};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use tempfile::TempDir;

use crate::{
    eventually,
    port::free_port,
    postgres_server::Postgres,
    processes::App,
    redis_sentinel::sentinel,
    redis_server::Redis,
    support::{authority::Authority, servers::fake},
};

struct Files(TempDir);

impl Files {
    /// Unlike [`Authority`]'s, this certificate has the common name that PostgreSQL reads from a client's.
    fn new() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let root = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let (key, mut params) =
            (KeyPair::generate().unwrap(), CertificateParams::new(["localhost".into()]).unwrap());
        params.distinguished_name.push(DnType::CommonName, "localhost");
        let certificate = params.signed_by(&key, &root).unwrap().pem();

        let files = Self(tempfile::tempdir().unwrap());
        let other = Authority::new().root;
        for (name, pem) in [
            ("root", root.pem()),
            ("cert", certificate),
            ("key", key.serialize_pem()),
            ("other", other),
        ] {
            fs::write(files.path(name), pem).unwrap();
        }
        files
    }

    fn path(&self, name: &str) -> String {
        self.0.path().join(name).display().to_string()
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    fn redis_config(&self) -> String {
        let [root, cert, key] = ["root", "cert", "key"].map(|name| self.path(name));
        format!(
            "tls-ca-cert-file {root}\ntls-cert-file {cert}\ntls-key-file {key}\ntls-auth-clients no"
        )
    }

    async fn postgres(&self) -> Postgres {
        let [root, cert, key] = ["root", "cert", "key"].map(|name| self.read(name));
        let files = [("root.crt", &*root), ("server.crt", &cert), ("server.key", &key)];
        let postgres = Postgres::start_with("ssl = on\nssl_ca_file = 'root.crt'", &files).await;
        postgres.query("CREATE ROLE app LOGIN SUPERUSER PASSWORD 'pw'; CREATE ROLE localhost LOGIN SUPERUSER").await;
        postgres
    }
}

async fn outcome(store: impl Store) -> String {
    store.load("key").await.map_or_else(|error| error.to_string(), |_| "works".into())
}

#[tokio::test]
async fn each_sslmode_checks_what_it_does_in_libpq() {
    let files = Files::new();
    let postgres = files.postgres().await;
    // Channel binding shows that TLS is in use.
    let cases = [
        ("127.0.0.1", "channel_binding=require", "works"),
        ("127.0.0.1", "channel_binding=require&sslmode=disable", "channel binding"),
        ("127.0.0.1", "channel_binding=require&sslmode=require", "works"),
        ("127.0.0.1", "sslmode=require&sslrootcert=@other", "UnknownIssuer"),
        ("127.0.0.1", "sslmode=verify-ca&sslrootcert=@root", "works"),
        ("localhost", "sslmode=verify-ca", "UnknownIssuer"),
        ("localhost", "sslrootcert=system", "UnknownIssuer"),
        ("127.0.0.1", "sslmode=verify-full&sslrootcert=@root", "not valid for name"),
        ("localhost", "sslmode=verify-full&sslrootcert=@root&hostaddr=127.0.0.1", "works"),
        ("localhost", "sslmode=require&user=localhost", "certificate"),
        ("localhost", "sslmode=require&user=localhost&sslcert=@cert&sslkey=@key", "works"),
    ];
    for (host, options, expected) in cases {
        let options = options.replace('@', &files.path(""));
        let url = format!("postgres://app:pw@{host}:{}/postgres?{options}", postgres.port);
        let outcome = outcome(store::open(&url).unwrap()).await;
        assert!(outcome.contains(expected), "{options}: {outcome}");
    }

    let plain = Postgres::start("").await;
    let required = PostgresStore::new(&(plain.url() + "?sslmode=require")).unwrap();
    assert!(outcome(required).await.contains("does not support TLS"));
}

/// `openssl req -x509`, which PostgreSQL's manual uses, marks its certificate as a CA's.
#[tokio::test]
async fn a_self_signed_certificate_can_be_its_own_root() {
    let self_signed = |key: &KeyPair| {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.self_signed(key).unwrap().pem()
    };
    let key = KeyPair::generate().unwrap();
    let (own, other) = (self_signed(&key), self_signed(&KeyPair::generate().unwrap()));
    let files = [("server.crt", &*own), ("server.key", &key.serialize_pem())];
    let postgres = Postgres::start_with("ssl = on", &files).await;
    let store = |mode: &str, root: &str| {
        let store = PostgresStore::new(&format!("{}?sslmode={mode}", postgres.url())).unwrap();
        store.root_certificate(root).unwrap()
    };
    assert_eq!(outcome(store("verify-ca", &own)).await, "works");
    assert!(outcome(store("verify-ca", &other)).await.contains("invalid peer certificate"));
    assert!(outcome(store("verify-full", &own)).await.contains("not valid for name"));
}

#[tokio::test]
async fn postgres_takes_a_root_in_code_or_from_the_variable() {
    let files = Files::new();
    let postgres = files.postgres().await;
    let url = format!("postgres://app:pw@localhost:{}/postgres?sslmode=verify-full", postgres.port);
    let store = PostgresStore::new(&url).unwrap();
    assert!(store.clone().root_certificate("no certificate").is_err());
    assert_eq!(outcome(store.root_certificate(files.read("root")).unwrap()).await, "works");

    let clear = fake().await;
    App::start_with(&clear, url, &[("CLEAR_CA_FILE", &files.path("root"))]).run("call").await;
}

#[tokio::test]
async fn a_sentinel_and_its_primary_speak_tls() {
    let files = Files::new();
    let config = format!(
        "port 0\ntls-port {{port}}\ntls-replication yes\nrequirepass pw\n{}",
        files.redis_config()
    );
    let primary = Redis::start(&config).await;
    let sentinel = sentinel(&primary, &config).await;
    let url = format!("rediss+sentinel://:pw@localhost:{}/tokens", sentinel.port);
    let store = RedisStore::new(&url).unwrap();
    assert!(outcome(store.clone()).await.contains("UnknownIssuer"));
    assert_eq!(outcome(store.root_certificate(files.read("root")).unwrap()).await, "works");

    let plain = RedisStore::new(&primary.url()).unwrap();
    assert!(plain.clone().root_certificate(files.read("root")).is_err());
    let error = outcome(plain).await;
    assert!(error.contains("start the URL with rediss"), "{error}");

    let by_address =
        format!("rediss://:pw@127.0.0.1:{}?ssl_ca_certs={}", primary.port, files.path("root"));
    assert!(outcome(store::open(&by_address).unwrap()).await.contains("not valid for name"));
}

#[tokio::test]
async fn a_cluster_speaks_tls() {
    let (files, mut nodes) = (Files::new(), Vec::<(Redis, u16)>::new());
    for slots in ["0 0", "1 16383"] {
        let (tls, bus) = (free_port(), free_port());
        let cluster =
            format!("cluster-enabled yes\ntls-cluster yes\ntls-port {tls}\ncluster-port {bus}");
        let node =
            Redis::start(&format!("{cluster}\nuser app on >pw ~* +@all\n{}", files.redis_config()))
                .await;
        node.query::<()>(&format!("CLUSTER ADDSLOTSRANGE {slots}")).await;
        for (other, _) in &nodes {
            other.query::<()>(&format!("CLUSTER MEET 127.0.0.1 {tls} {bus}")).await;
        }
        nodes.push((node, tls));
    }
    let url = format!(
        "rediss+cluster://app:pw@localhost:{}?ssl_ca_certs={}",
        nodes[0].1,
        files.path("root")
    );
    let store = store::open(&url).unwrap();
    eventually(async || store.swap("key", None, b"value").await.is_ok()).await;
    assert_eq!(nodes[1].0.query::<u8>("DBSIZE").await, 1);
}
