//! A token from the portal, with no client secret.

use std::fs;

use clear_auth::{Error, ErrorKind, Secret, State, TokenManager, Transport};
use tokio::time::sleep;
use tower::service_fn;

use crate::support::{
    DAY, MINUTE, SECOND,
    model::{BASE_URL, Model},
};

fn manager(model: &Model, token: impl Into<Secret>) -> TokenManager {
    let model = model.clone();
    let endpoint = service_fn(move |request| model.clone().token_endpoint(request));
    let builder = TokenManager::from_access_token(BASE_URL, token);
    builder.transport(Transport::from_service(endpoint)).build().unwrap()
}

#[tokio::test(start_paused = true)]
async fn it_never_asks_clear_and_a_refusal_says_to_make_a_new_one() {
    let model = Model::lasting(None);
    let tokens = manager(&model, model.revoke());
    assert!(model.succeeds(&tokens).await);
    assert_eq!(tokens.status().state(), State::Ready);
    assert_eq!(tokens.rotate().await.unwrap_err().kind(), ErrorKind::Config);
    sleep(DAY).await;

    model.revoke();
    let response = model.call(&tokens, "/invoice").await.unwrap();
    let reason = response.extensions().get::<Error>().unwrap();
    assert_eq!((response.status().as_u16(), reason.kind()), (401, ErrorKind::Refused));
    assert!(reason.to_string().contains("make a new one in Clear's portal"), "{reason}");
    assert_eq!((model.requests(), model.state().calls_refused), (0, 1));
    assert_eq!(tokens.status().state(), State::Degraded);
}

#[tokio::test(start_paused = true)]
async fn a_success_shows_that_only_the_route_refused_it() {
    let model = Model::lasting(None);
    let tokens = manager(&model, model.revoke());
    assert_eq!(model.call(&tokens, "/bad").await.unwrap().status(), 401);
    assert!(model.succeeds(&tokens).await);
    sleep(SECOND).await;
    assert_eq!(tokens.status().state(), State::Ready);
}

#[tokio::test(start_paused = true)]
async fn a_changed_file_is_read_at_a_refusal_or_within_a_minute() {
    let (model, file) = (Model::lasting(None), tempfile::NamedTempFile::new().unwrap());
    fs::write(&file, model.revoke()).unwrap();
    let tokens = manager(&model, Secret::from_file(file.path()));
    assert!(model.succeeds(&tokens).await);

    fs::write(&file, format!("\u{FEFF}\"{}\"\r\n", model.revoke())).unwrap();
    assert!(model.succeeds(&tokens).await);
    fs::write(&file, model.revoke()).unwrap();
    sleep(MINUTE).await;
    assert!(model.succeeds(&tokens).await);
    assert_eq!((model.requests(), model.state().calls_refused), (0, 1));
}
