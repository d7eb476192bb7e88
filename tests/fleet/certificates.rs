//! The certificates that the databases' manuals teach, client certificates, and libpq's variables.

use std::fs;

use clear_auth::store::{self, Store};
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, IsCa, Issuer, KeyPair, SanType,
    SigningKey, date_time_ymd,
};
use tempfile::TempDir;
use x509_cert::{
    Certificate, Version,
    der::{Decode, Encode, asn1::BitString},
};

use crate::{
    postgres_server::Postgres,
    redis_server::Redis,
    support::{logs, servers::fake},
};

/// Each certificate `name` is in the file `name`, and its key in `name.key`.
struct Files(TempDir);

impl Files {
    fn new() -> Self {
        let files = Self(tempfile::tempdir().unwrap());
        let params = |name: &str| {
            let mut params = CertificateParams::default();
            params.distinguished_name = DistinguishedName::new();
            params.distinguished_name.push(DnType::CommonName, name);
            params
        };
        // As `openssl req -x509` makes them: marked as a CA's, and with no alternative names.
        let self_signed = |file: &str, name: &str, last_year| {
            let (key, mut params) = (KeyPair::generate().unwrap(), params(name));
            params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
            params.not_after = date_time_ymd(last_year, 1, 1);
            files.save(file, params.self_signed(&key).unwrap().der(), &key);
            Issuer::new(params, key)
        };
        self_signed("own", "localhost", 4000);
        self_signed("expired", "localhost", 2001);
        self_signed("impostor", "root", 4000);
        let root = self_signed("root", "root", 4000);

        // As `openssl x509 -req` makes it: version 1, with no extensions.
        let version_1 = |file: &str, name: &str| {
            let key = KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
            let signed = params(name).signed_by(&key, &root).unwrap();
            let mut v1 = Certificate::from_der(signed.der()).unwrap();
            (v1.tbs_certificate.version, v1.tbs_certificate.extensions) = (Version::V1, None);
            let signature = root.key().sign(&v1.tbs_certificate.to_der().unwrap()).unwrap();
            v1.signature = BitString::from_bytes(&signature).unwrap();
            files.save(file, &v1.to_der().unwrap(), &key);
            key
        };
        let key = version_1("v1", "localhost");
        version_1("renewed", "localhost");
        version_1("wildcard", "*.db.test");

        let address_as_name = SanType::DnsName("127.0.0.1".try_into().unwrap());
        let mut misnamed = params("db");
        misnamed.subject_alt_names.push(address_as_name);
        files.save("misnamed", misnamed.signed_by(&key, &root).unwrap().der(), &key);

        let mut modern = CertificateParams::new(["localhost".to_owned()]).unwrap();
        modern.distinguished_name.push(DnType::CommonName, "127.0.0.1");
        files.save("modern", modern.signed_by(&key, &root).unwrap().der(), &key);
        files
    }

    fn save(&self, name: &str, certificate: &[u8], key: &KeyPair) {
        fs::write(self.path(name), pem::encode(&pem::Pem::new("CERTIFICATE", certificate)))
            .unwrap();
        fs::write(self.path(&format!("{name}.key")), key.serialize_pem()).unwrap();
    }

    fn path(&self, name: &str) -> String {
        self.0.path().join(name).display().to_string()
    }

    async fn postgres(&self, name: &str, config: &str) -> Postgres {
        let [root, certificate, key] = ["root", name, &format!("{name}.key")]
            .map(|file| fs::read_to_string(self.path(file)).unwrap());
        let files = [("root.crt", &*root), ("server.crt", &certificate), ("server.key", &key)];
        let config = format!("ssl = on\nssl_ca_file = 'root.crt'\n{config}");
        let postgres = Postgres::start_with(&config, &files).await;
        let rights = "LOGIN SUPERUSER PASSWORD 'pw'";
        postgres.query(&format!("CREATE ROLE app {rights}; CREATE ROLE localhost {rights}")).await;
        postgres
    }

    async fn redis(&self, name: &str, config: &str) -> Redis {
        let (root, own) = (self.path("root"), self.path(name));
        let files = format!("tls-ca-cert-file {root}\ntls-cert-file {own}\ntls-key-file {own}.key");
        Redis::start(&format!("port 0\ntls-port {{port}}\n{files}\n{config}")).await
    }

    /// Each case is a host, options in which `@` stands for this folder, and part of the outcome.
    async fn expect(&self, url: impl Fn(&str) -> String, cases: &[(&str, &str, &str)]) {
        for (host, options, expected) in cases {
            let url = format!("{}?{}", url(host), options.replace('@', &self.path("")));
            let result = store::open(&url).unwrap().load("key").await;
            let outcome = result.map_or_else(|error| error.to_string(), |_| "works".into());
            assert!(outcome.contains(expected), "{url}: {outcome}");
        }
    }
}

fn postgres_url(postgres: &Postgres) -> impl Fn(&str) -> String {
    |host| format!("postgres://app:pw@{host}:{}/postgres", postgres.port)
}

fn redis_url(redis: &Redis) -> impl Fn(&str) -> String {
    |host| format!("rediss://{host}:{}", redis.port)
}

#[tokio::test]
async fn postgres_takes_version_1_certificates() {
    let files = Files::new();
    // Channel binding shows that TLS is in use.
    let cases = [
        ("127.0.0.1", "channel_binding=require", "works"),
        ("127.0.0.1", "sslmode=require", "works"),
        ("127.0.0.1", "sslmode=verify-ca&sslrootcert=@root", "works"),
        ("localhost", "sslmode=verify-full&sslrootcert=@root", "works"),
        ("127.0.0.1", "sslmode=verify-full&sslrootcert=@root", "NotValidForName"),
        ("localhost", "sslmode=verify-ca&sslrootcert=@impostor", "invalid peer certificate"),
        ("localhost", "sslmode=verify-full", "invalid peer certificate"),
        ("localhost", "user=localhost&sslcert=@v1&sslkey=@v1.key", "works"),
    ];
    for version in ["TLSv1.2", "TLSv1.3"] {
        let postgres =
            files.postgres("v1", &format!("ssl_max_protocol_version = '{version}'")).await;
        files.expect(postgres_url(&postgres), &cases).await;
        let outcome = if version == "TLSv1.3" { "works" } else { "ProtocolVersion" };
        let only_13 = [("localhost", "ssl_min_protocol_version=TLSv1.3", outcome)];
        files.expect(postgres_url(&postgres), &only_13).await;
    }
}

#[tokio::test]
async fn a_failed_handshake_never_falls_back_to_plain_text() {
    let config = "ssl_max_protocol_version = 'TLSv1.2'\nssl_ciphers = 'ECDHE-ECDSA-AES128-SHA'";
    let files = Files::new();
    let postgres = files.postgres("modern", config).await;
    let cases = [("localhost", "", "must offer"), ("localhost", "sslmode=disable", "works")];
    files.expect(postgres_url(&postgres), &cases).await;
}

#[cfg(feature = "cli")]
#[tokio::test]
async fn the_command_is_no_weaker_than_psql_under_the_same_variables() {
    let (files, clear) = (Files::new(), fake().await);
    let (postgres, plain) = (files.postgres("modern", "").await, Postgres::start("").await);
    fs::create_dir(files.path(".postgresql")).unwrap();
    fs::copy(files.path("impostor"), files.path(".postgresql/root.crt")).unwrap();
    let tls = |options: &str| format!("{}?{options}", postgres_url(&postgres)("localhost"));
    let other_root = format!("sslmode=verify-full&sslrootcert={}", files.path("own"));
    let cases = [
        (plain.url() + "?ssl=true", "PGSSLMODE", "prefer".into(), 5, "does not support TLS"),
        (plain.url(), "PGREQUIRESSL", "1".into(), 5, "does not support TLS"),
        (tls("sslmode=require"), "PGSSLCRL", files.path("root"), 2, "PGSSLCRL"),
        (tls("sslmode=require"), "HOME", files.path(""), 5, "invalid peer certificate"),
        // The first makes the server's root one of the system's.
        (tls("sslmode=verify-full"), "SSL_CERT_FILE", files.path("root"), 0, ""),
        (tls(&other_root), "SSL_CERT_FILE", files.path("root"), 5, "UnknownIssuer"),
        (tls(&other_root), "CLEAR_CA_FILE", files.path("root"), 5, "UnknownIssuer"),
        (plain.url(), "PGSERVICE", "erp".into(), 0, "PGSERVICE"),
        (plain.url(), "PGHOSTADDR", "127.0.0.2".into(), 0, "PGHOSTADDR"),
        (plain.url(), "PGTARGETSESSIONATTRS", "standby".into(), 0, "PGTARGETSESSIONATTRS"),
    ];
    for (url, name, value, code, message) in cases {
        let ran =
            crate::cli::run(crate::cli::command(&clear, url).env(name, value), "status").await;
        assert!(ran.code == code && ran.stderr.contains(message), "{name}: {ran:?}");
    }
}

#[tokio::test]
async fn redis_takes_a_self_signed_certificate_as_its_own_root() {
    logs::start();
    let files = Files::new();
    let redis = files.redis("own", "tls-auth-clients no").await;
    let cases = [
        ("localhost", "ssl_ca_certs=@own", "works"),
        ("127.0.0.1", "ssl_ca_certs=@own", "works"),
        ("localhost", "ssl_ca_certs=@own&ssl_check_hostname=true", "works"),
        ("127.0.0.1", "ssl_ca_certs=@own&ssl_check_hostname=true", "not valid for name"),
        ("localhost", "ssl_ca_certs=@expired", "`ssl_ca_certs`"),
        ("localhost", "", "`ssl_ca_certs`"),
        ("localhost", "ssl_cert_reqs=CERT_NONE", "works"),
    ];
    files.expect(redis_url(&redis), &cases).await;
    assert_eq!(logs::warnings("ssl_cert_reqs=none").len(), 1);

    let redis = files.redis("expired", "tls-auth-clients no").await;
    files.expect(redis_url(&redis), &[("localhost", "ssl_ca_certs=@expired", "Expired")]).await;
}

#[tokio::test]
async fn redis_gets_the_client_certificate_that_it_asks_for_by_default() {
    let files = Files::new();
    let both = ["v1.key", "v1"].map(|name| fs::read(files.path(name)).unwrap()).concat();
    fs::write(files.path("both"), both).unwrap();
    let cases = [
        ("localhost", "ssl_ca_certs=@root", "give one in `ssl_certfile`"),
        ("localhost", "ssl_ca_certs=@root&ssl_certfile=@v1&ssl_keyfile=@v1.key", "works"),
        ("localhost", "ssl_ca_certs=@root&ssl_certfile=@both", "works"),
        ("localhost", "ssl_ca_certs=@root&ssl_certfile=@own&ssl_keyfile=@own.key", "trusts the CA"),
        (
            "localhost",
            "ssl_ca_certs=@root&ssl_certfile=@own&ssl_keyfile=@v1.key",
            "belong together",
        ),
        // The common name is this address, but alternative names take its place.
        ("127.0.0.1", "ssl_ca_certs=@root&ssl_certfile=@both", "ssl_check_hostname=false"),
        ("127.0.0.1", "ssl_ca_certs=@root&ssl_certfile=@both&ssl_check_hostname=false", "works"),
    ];
    for version in ["TLSv1.2", "TLSv1.3"] {
        let redis = files.redis("modern", &format!("tls-protocols {version}")).await;
        files.expect(redis_url(&redis), &cases).await;
    }
}

#[tokio::test]
async fn a_name_that_only_libpq_accepts_gets_advice_on_which_certificate_to_make() {
    let files = Files::new();
    for (certificate, host) in [("wildcard", "one.db.test"), ("misnamed", "127.0.0.1")] {
        let postgres = files.postgres(certificate, "").await;
        let options = "hostaddr=127.0.0.1&sslmode=verify-full&sslrootcert=@root";
        files.expect(postgres_url(&postgres), &[(host, options, "subjectAltName")]).await;

        let redis = files.redis(certificate, "tls-auth-clients no").await;
        files
            .expect(redis_url(&redis), &[("127.0.0.1", "ssl_ca_certs=@root", "subjectAltName")])
            .await;
    }
}

/// `url` names the files `ca`, `client` and `client.key`, and `restart` drops the store's connection.
async fn renewals_need_no_new_store(files: &Files, url: &str, mut restart: impl AsyncFnMut()) {
    let put = |from: &str, to: &str| _ = fs::copy(files.path(from), files.path(to)).unwrap();
    put("impostor", "ca");
    put("expired", "client");
    put("expired.key", "client.key");
    let store = store::open(&url.replace('@', &files.path(""))).unwrap();
    let mut connect = async || {
        restart().await;
        store.load("key").await.map(drop).map_err(|error| error.to_string())
    };
    assert!(connect().await.unwrap_err().contains("invalid peer certificate"));
    put("root", "ca");
    assert!(!connect().await.unwrap_err().contains("invalid peer certificate"));
    put("v1", "client");
    put("v1.key", "client.key");
    connect().await.unwrap();

    // Each step of a renewal that is caught halfway.
    put("renewed", "client");
    connect().await.unwrap();
    fs::write(files.path("ca"), "").unwrap();
    fs::remove_file(files.path("client.key")).unwrap();
    connect().await.unwrap();

    put("expired", "client");
    put("expired.key", "client.key");
    assert!(connect().await.is_err(), "a certificate that was replaced is still shown");
}

#[tokio::test]
async fn postgres_follows_its_certificate_files() {
    let files = Files::new();
    let mut postgres = files.postgres("modern", "").await;
    let options = "sslmode=verify-full&sslrootcert=@ca&sslcert=@client&sslkey=@client.key";
    let url = format!("postgres://localhost:{}/postgres?user=localhost&{options}", postgres.port);
    renewals_need_no_new_store(&files, &url, async || {
        postgres.crash();
        assert!(postgres.launch().await);
    })
    .await;
}

#[tokio::test]
async fn redis_follows_its_certificate_files() {
    let files = Files::new();
    let mut redis = files.redis("modern", "").await;
    let options = "ssl_ca_certs=@ca&ssl_certfile=@client&ssl_keyfile=@client.key";
    let url = format!("rediss://localhost:{}?{options}", redis.port);
    renewals_need_no_new_store(&files, &url, async || {
        redis.kill().await;
        redis.restart().await;
    })
    .await;
}
