//! Settings from a config file.

use std::sync::{Arc, Mutex};

use clear_auth::{Builder, Error, ErrorKind, Settings, Transport};
use http::{HeaderMap, Request, Response};
use tower::{BoxError, service_fn};

use crate::support::model::{BASE_URL, Model, SECRET};

fn read(lines: &str) -> Result<Builder, Error> {
    let settings: Settings = toml::from_str(&format!("base_url = '{BASE_URL}'\n{lines}")).unwrap();
    assert!(!format!("{settings:?}").contains("s3cr3t"));
    settings.builder()
}

fn against(model: &Model) -> Transport {
    let model = model.clone();
    Transport::from_service(service_fn(move |request| model.clone().token_endpoint(request)))
}

#[tokio::test]
async fn each_field_means_what_its_variable_does() {
    let (model, folder) = (Model::lasting(None), tempfile::tempdir().unwrap());
    model.state().refusal = http::StatusCode::FORBIDDEN;
    let lines = format!(
        "client_secret = '{SECRET}'
         access_token = '{}'
         token_store = '{}'
         store_outage = 'Continue'
         token_quota = '10/hour'
         token_timeout = 90
         refusal_statuses = [401, 403]",
        model.revoke(),
        folder.path().display(),
    );
    let tokens = read(&lines).unwrap().transport(against(&model)).build().unwrap();
    assert!(model.succeeds(&tokens).await);
    assert_eq!(model.requests(), 0, "beside a secret, the access token is the initial one");

    model.revoke();
    assert!(model.succeeds(&tokens).await);
    assert_eq!((model.requests(), tokens.status().quota_left()), (1, 9));
    assert_eq!(folder.path().read_dir().unwrap().count(), 1);
}

#[test]
fn a_bad_field_is_named_and_never_quoted() {
    let cases = [
        ("token_stor = 'redis://:s3cr3t@cache'", "unknown field `token_stor`"),
        ("'s3cr3t/of+the@model' = 1", "unknown field;"),
        ("token_store = 'cache:6379,password=s3cr3t'", "token_store is a connection string"),
        ("token_store = ['s3cr3t']", "token_store must be text"),
        ("token_quota = 's3cr3t'", "token_quota "),
        ("refusal_statuses = [401, 's3cr3t']", "refusal_statuses "),
        ("client_secret_file = 's3cr3t'", "client_secret and client_secret_file are both set"),
    ];
    for (line, expected) in cases {
        let error = read(&format!("client_secret = '{SECRET}'\n{line}")).expect_err(line);
        assert_eq!(error.kind(), ErrorKind::Config);
        let text = format!("{error} {error:?}");
        assert!(text.contains(expected) && !text.contains("s3cr3t"), "{text}");
    }
}

#[tokio::test(start_paused = true)]
async fn token_headers_reach_a_gateway_and_stay_out_of_its_errors() {
    let seen = Arc::new(Mutex::new(HeaderMap::new()));
    let log = seen.clone();
    let gateway = service_fn(move |request: Request<String>| {
        log.lock().unwrap().clone_from(request.headers());
        let echo = r#"{"errors":[{"error_message":"gateway-key-1234 is unknown"}]}"#.to_owned();
        async { Ok::<_, BoxError>(Response::builder().status(403).body(echo)?) }
    });
    let lines = "client_secret = 'for the gateway test'
         token_headers = { X-Api-Key = 'gateway-key-1234', user-agent = 'erp (a, b)' }";
    let tokens = read(lines).unwrap().transport(Transport::from_service(gateway)).build().unwrap();

    let error = tokens.token().await.unwrap_err().to_string();
    assert!(error.contains("is unknown") && !error.contains("gateway-key"), "{error}");
    let seen = seen.lock().unwrap();
    let values = ["x-api-key", "user-agent", "accept-encoding"].map(|name| &seen[name]);
    assert_eq!(values, ["gateway-key-1234", "erp (a, b)", "identity"]);
}
