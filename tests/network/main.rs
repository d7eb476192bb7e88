//! A real TLS server under a private CA and a real CONNECT proxy, both on loopback.

#![cfg(feature = "rustls-no-provider")]

mod company;
mod connections;
mod errors;
mod roots;
#[path = "../support/mod.rs"]
mod support;

use clear_auth::{ErrorKind, TokenManager, Transport};
use company::Company;
use http::Request;
use support::{
    ms,
    process::{is_child, rerun},
    raw::scripted,
    servers::{CONFIG, hyper_client},
};
use tokio_rustls::rustls::crypto::{CryptoProvider, aws_lc_rs};

async fn call(tokens: &TokenManager) -> Result<u16, tower::BoxError> {
    let response = tokens.client()?.send(Request::get(CONFIG).body(String::new())?).await?;
    Ok(response.status().as_u16())
}

#[tokio::test]
async fn the_ready_client_uses_the_token_clients_proxy_and_roots() {
    let company = Company::start().await;
    for proxy in [&company.proxy, &company.tls_proxy] {
        let transport = Transport::builder().proxy(proxy).root_certificate(&*company.root);
        assert_eq!(call(&company.manager(transport.build().unwrap())).await.unwrap(), 200);
    }
    assert_eq!(company.tunnels(), 4);
}

#[tokio::test]
async fn a_connection_that_never_opens_costs_no_quota() {
    let company = Company::start().await;
    let trusting = || Transport::builder().root_certificate(&*company.root);
    let cases = [
        (Transport::builder().no_proxy(), "UnknownIssuer"),
        (trusting().proxy(company.proxy.replace("p%40ss", "hunter2")), "proxy authorization"),
    ];
    for (transport, cause) in cases {
        let tokens = company.manager(transport.build().unwrap());
        let error = tokens.token().await.unwrap_err();
        assert_eq!((error.kind(), tokens.status().quota_used()), (ErrorKind::Transport, 0));
        assert!(
            error.to_string().contains(cause) && !error.to_string().contains("hunter2"),
            "{error}"
        );
    }
    assert_eq!(company.clear.counts().token_requests, 0);
}

#[tokio::test]
async fn a_call_whose_connection_never_opens_had_no_effect() {
    let company = Company::start().await;
    let silent = scripted(async |mut wire| {
        wire.until_closed().await;
        Ok(())
    });
    let trusting = || Transport::builder().root_certificate(&*company.root);
    let transports = [
        Transport::builder().no_proxy(),
        trusting().proxy(company.proxy.replace("p%40ss", "hunter2")),
        trusting().proxy(silent.await),
    ];
    for transport in transports {
        let tokens = TokenManager::from_access_token(&company.url, "a-token");
        let tokens = tokens.transport(transport.build().unwrap()).build().unwrap();
        let client = tokens.client_builder().timeout(ms(300)).build().unwrap();
        let error = client.fetch(Request::put("/").body("[]".to_owned()).unwrap()).await;
        assert!(!error.as_ref().unwrap_err().may_have_taken_effect(), "{error:?}");
    }
}

#[test]
fn unusable_settings_fail_at_build_time() {
    let error = Transport::builder().root_certificate("not one").build().unwrap_err();
    assert_eq!(error.to_string(), "the root certificate holds no usable PEM or DER certificate");

    for proxy in ["socks5://localhost:1", "http://me:hunter2@[bad"] {
        let transport = Transport::builder().proxy(proxy).build().unwrap();
        let error = TokenManager::builder("https://localhost:1", "s")
            .transport(transport)
            .build()
            .unwrap_err();
        assert!(error.to_string().starts_with("the proxy URL must be"), "{error}");
    }
}

#[tokio::test]
async fn token_requests_can_go_through_the_users_own_client() {
    let company = Company::start().await;
    let root = reqwest::Certificate::from_pem(company.root.as_bytes()).unwrap();
    let reqwest = reqwest::Client::builder()
        .tls_certs_only([root])
        .proxy(reqwest::Proxy::https(&company.proxy).unwrap())
        .redirect(reqwest::redirect::Policy::none());
    let tokens = company.manager(Transport::from_reqwest(reqwest.build().unwrap()));
    assert_eq!(Some(tokens.token().await.unwrap().expose()), company.clear.token().as_deref());
    assert_eq!((company.tunnels(), tokens.client().unwrap_err().kind()), (1, ErrorKind::Config));

    let hyper = Transport::from_service(hyper_client::<String>());
    let tokens = company.clear.builder().transport(hyper).build().unwrap();
    assert_eq!(Some(tokens.token().await.unwrap().expose()), company.clear.token().as_deref());
}

/// The variables and the default provider belong to a process, so each case has its own. This
/// binary links both ring and aws-lc-rs.
#[tokio::test]
async fn the_environment_is_honoured() {
    if is_child() {
        let installs = std::env::var_os("INSTALL_PROVIDER").is_some();
        if installs {
            aws_lc_rs::default_provider().install_default().unwrap();
        }
        assert_eq!(call(&TokenManager::from_env().unwrap()).await.unwrap(), 200);
        assert_eq!(CryptoProvider::get_default().is_some(), installs);
        return;
    }

    let (company, root) = (Company::start().await, tempfile::NamedTempFile::new().unwrap());
    std::fs::write(&root, &company.root).unwrap();
    let (root, proxy) = (root.path().to_str().unwrap(), company.proxy.as_str());
    let cases: [(&[_], _); 6] = [
        (&[("CLEAR_CA_FILE", root)], 0),
        (&[("CLEAR_CA_FILE", root), ("INSTALL_PROVIDER", "1")], 0),
        // This stands in for the system's roots.
        (&[("SSL_CERT_FILE", root), ("HTTPS_PROXY", proxy)], 2),
        (&[("CLEAR_CA_FILE", root), ("https_proxy", proxy), ("NO_PROXY", "other.test")], 2),
        (&[("CLEAR_CA_FILE", root), ("HTTPS_PROXY", proxy), ("NO_PROXY", "a.test, localhost")], 0),
        (&[("CLEAR_CA_FILE", root), ("HTTPS_PROXY", proxy), ("no_proxy", "*")], 0),
    ];
    for (variables, tunnels) in cases {
        let before = (company.tunnels(), company.clear.counts().accepted);
        let mut child = rerun("the_environment_is_honoured");
        child
            .env("CLEAR_BASE_URL", &company.url)
            .env("CLEAR_CLIENT_SECRET", company.clear.secret());
        let output = child.envs(variables.iter().copied()).output().await.unwrap();
        assert!(output.status.success(), "{variables:?}: {output:?}");
        let after = (company.tunnels(), company.clear.counts().accepted);
        assert_eq!(after, (before.0 + tunnels, before.1 + 1), "{variables:?}");
    }
}
