//! The CA file: changes while the process runs, and certificates in it that cannot work.

use std::fs;

use clear_auth::{Settings, TokenManager, Transport};
use http::Request;
use rcgen::{BasicConstraints, CertificateParams, IsCa, KeyPair};

use crate::{company::Company, support::authority::Authority};

#[tokio::test]
async fn a_changed_ca_file_applies_to_the_next_connection() {
    let (company, file) = (Company::start().await, tempfile::NamedTempFile::new().unwrap());
    let stale = Authority::new().root;
    fs::write(&file, &stale).unwrap();
    let settings = serde_json::json!({
        "base_url": company.url,
        "client_secret": company.clear.secret(),
        "ca_file": file.path(),
    });
    let settings: Settings = serde_json::from_value(settings).unwrap();
    let tokens: TokenManager = settings.builder().unwrap().exclude_path("/open").build().unwrap();
    // Each client has a pool of its own, so each call connects.
    let connect = async || {
        let request = Request::get("/open").body(String::new()).unwrap();
        tokens.client().unwrap().fetch(request).await.map(drop)
    };
    let error = connect().await.unwrap_err();
    assert!(error.is_connect() && error.to_string().contains("CLEAR_CA_FILE"), "{error}");

    fs::write(&file, &company.root).unwrap();
    connect().await.unwrap();
    tokens.token().await.unwrap();
    for unusable in ["", &company.root[..100]] {
        fs::write(&file, unusable).unwrap();
        connect().await.unwrap();
    }
    fs::remove_file(&file).unwrap();
    connect().await.unwrap();

    fs::write(&file, &stale).unwrap();
    assert!(connect().await.is_err(), "a root that was removed is still trusted");
}

#[tokio::test]
async fn a_self_signed_certificate_of_the_wrong_kind_gets_advice_that_works() {
    let as_openssl_makes_it = IsCa::Ca(BasicConstraints::Unconstrained);
    let cases = [
        (as_openssl_makes_it, &["localhost".to_owned()][..], "basicConstraints=critical,CA:FALSE"),
        (IsCa::ExplicitNoCa, &[], "subjectAltName"),
        (IsCa::ExplicitNoCa, &["localhost".to_owned()], "works"),
    ];
    for (is_ca, names, expected) in cases {
        let (key, mut params) =
            (KeyPair::generate().unwrap(), CertificateParams::new(names).unwrap());
        params.is_ca = is_ca;
        let root = params.self_signed(&key).unwrap().pem();
        let own = Authority { certificate: root.clone(), root, key: key.serialize_pem() };
        let company = Company::under(own).await;
        let transport = Transport::builder().no_proxy().root_certificate(&*company.root);
        let result = company.manager(transport.build().unwrap()).token().await;
        let outcome = result.map_or_else(|error| error.to_string(), |_| "works".into());
        assert!(outcome.contains(expected), "{outcome}");
    }
}
