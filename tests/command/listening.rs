//! Where the gateway listens, and with what.

use crate::{
    harness::{Fleet, KEY, Server, program, run},
    support::{
        authority::Authority,
        servers::{CONFIG, TOKEN_HEADER},
    },
};

#[tokio::test]
async fn it_serves_https_with_a_certificate() {
    let (fleet, authority) = (Fleet::start().await, Authority::new());
    let mut serve = fleet.serve("");
    serve.arg("--tls-cert").arg(fleet.file("cert", &authority.certificate));
    serve.arg("--tls-key").arg(fleet.file("key", &authority.key));
    let gateway = Server::start(serve.env("CLEAR_GATEWAY_KEY", KEY)).await;

    let url = gateway.url.replace("https://127.0.0.1", "https://localhost") + CONFIG;
    for version in ["--tlsv1.3", "--tls-max 1.2"] {
        let mut curl = program("curl");
        curl.args(version.split(' ')).arg("--cacert").arg(fleet.file("root", &authority.root));
        let ran = run(curl.args(["-sSf", &format!("-H{TOKEN_HEADER}: {KEY}"), &url])).await;
        assert!(ran.stdout.contains("userEmail"), "{ran:?}");
    }
}

#[tokio::test]
async fn a_mistake_in_its_flags_is_named() {
    let (fleet, authority) = (Fleet::start().await, Authority::new());
    fleet.file("cert", &authority.certificate);
    fleet.file("key", &authority.key);
    fleet.file("other", Authority::new().key);
    let cases = [
        ("--listen 0.0.0.0:0", "--allow-http"),
        ("--listen [::]:0", "--allow-http"),
        ("--listen hunter2", "--listen <ADDR> has"),
        ("--max-connections 0", "--max-connections <COUNT> has"),
        ("--tls-cert cert", "--tls-key <FILE> is needed"),
        ("--tls-cert hunter2 --tls-key key", "--tls-cert cannot be read"),
        ("--tls-cert key --tls-key cert", "no certificate"),
        ("--tls-cert cert --tls-key cert", "no unencrypted private key"),
        ("--tls-cert cert --tls-key other", "are unusable"),
    ];
    for (flags, message) in cases {
        let ran = run(fleet.command(&format!("serve {flags}")).current_dir(fleet.path(""))).await;
        assert!(ran.code == 2 && ran.stderr.contains(message), "{flags}: {ran:?}");
        assert!(!ran.stderr.contains("hunter2"));
    }
}

#[tokio::test]
async fn it_refuses_a_port_in_use_and_itself_as_clear() {
    let fleet = Fleet::start().await;
    let taken = fleet.clear.url().trim_start_matches("http://");
    let ran = run(&mut fleet.command(&format!("serve --listen {taken}"))).await;
    assert!(ran.code == 2 && ran.stderr.contains("own address"), "{ran:?}");

    let mut serve = fleet.command(&format!("serve --listen {taken}"));
    let ran = run(serve.env("CLEAR_BASE_URL", "http://127.0.0.1:1")).await;
    assert!(ran.code == 1 && ran.stderr.contains(&format!("cannot listen on {taken}")), "{ran:?}");
}

#[tokio::test]
async fn a_flag_allows_plain_http_beyond_loopback() {
    let fleet = Fleet::start().await;
    let mut gateway =
        Server::start(&mut fleet.command("serve --listen 0.0.0.0:0 --allow-http")).await;
    gateway.url = gateway.url.replace("0.0.0.0", "127.0.0.1");
    assert_eq!(gateway.ask(fleet.clear.secret()).await.0, 200);
}

#[tokio::test]
async fn a_renewed_certificate_is_served_once_its_key_matches() {
    let (fleet, old, new) = (Fleet::start().await, Authority::new(), Authority::new());
    let mut serve = fleet.serve("");
    serve.arg("--tls-cert").arg(fleet.file("cert", &old.certificate));
    let gateway = Server::start(serve.arg("--tls-key").arg(fleet.file("key", &old.key))).await;
    let url = gateway.url.replace("127.0.0.1", "localhost") + "/-/live";
    let is_signed_by = async |authority: &Authority| {
        let mut curl = program("curl");
        curl.arg("--cacert").arg(fleet.file("root", &authority.root));
        run(curl.args(["-sSf", &url])).await.code == 0
    };

    fleet.file("cert", &new.certificate);
    gateway.logs("the last good certificate stays in use").await;
    assert!(is_signed_by(&old).await);
    fleet.file("key", &new.key);
    gateway.logs("the listener's certificate changed").await;
    assert!(is_signed_by(&new).await && !is_signed_by(&old).await);
}
