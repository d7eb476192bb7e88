//! Secrets that change while the manager runs.

use std::{
    fs,
    sync::{Arc, Mutex},
};

use clear_auth::{ErrorKind, Secret};
use tokio::time::sleep;

use crate::support::{
    HOUR, MINUTE, SECOND, logs,
    model::{Model, SECRET},
};

type Vault = Arc<Mutex<Result<String, &'static str>>>;

fn vault(value: Result<&str, &'static str>) -> (Vault, Secret) {
    let vault = Arc::new(Mutex::new(value.map(str::to_owned)));
    let reader = vault.clone();
    (vault, Secret::from_fn(move || std::future::ready(reader.lock().unwrap().clone())))
}

#[tokio::test(start_paused = true)]
async fn a_file_is_read_again_before_each_token_request() {
    let (model, file) = (Model::new(), tempfile::NamedTempFile::new().unwrap());
    fs::write(&file, SECRET).unwrap();
    let tokens = model.builder_with(Secret::from_file(file.path())).build().unwrap();
    tokens.token().await.unwrap();

    fs::write(&file, "the next secret\r\n").unwrap();
    model.state().secret = "the next secret".into();
    sleep(HOUR).await;
    assert!(model.succeeds(&tokens).await);
    // The new secret's budget has paid for one of the two.
    assert_eq!((model.requests(), tokens.status().quota_used()), (2, 1));
}

#[tokio::test(start_paused = true)]
async fn a_refused_secret_is_read_again_within_ten_seconds() {
    let (model, file) = (Model::new(), tempfile::NamedTempFile::new().unwrap());
    fs::write(&file, "wrong").unwrap();
    let (vault, callback) = vault(Ok("wrong"));
    let managers = [Secret::from_file(file.path()), callback]
        .map(|secret| model.builder_with(secret).build().unwrap());
    for tokens in &managers {
        assert_eq!(tokens.token().await.unwrap_err().kind(), ErrorKind::SecretRejected);
    }
    sleep(HOUR).await;

    fs::write(&file, SECRET).unwrap();
    *vault.lock().unwrap() = Ok(SECRET.into());
    sleep(SECOND * 10).await;
    for tokens in &managers {
        tokens.token().await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_failed_read_keeps_the_last_value() {
    logs::start();
    let (model, (vault, secret)) = (Model::new(), vault(Ok(SECRET)));
    let tokens = model.builder_with(secret).build().unwrap();
    tokens.token().await.unwrap();

    *vault.lock().unwrap() = Err("the vault is sealed");
    assert_eq!(tokens.rotate().await.unwrap().expose(), "token-2");
    assert_eq!(logs::warnings("the vault is sealed").len(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_callback_that_has_never_answered_is_an_error_until_it_does() {
    let (model, (vault, secret)) = (Model::new(), vault(Err("the vault is sealed")));
    let tokens = model.builder_with(secret).build().unwrap();
    let error = tokens.token().await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Config);
    assert!(error.to_string().contains("the vault is sealed"));
    sleep(MINUTE).await;

    *vault.lock().unwrap() = Ok(SECRET.into());
    assert!(model.recovery(&tokens, SECOND).await < SECOND * 10);
    assert_eq!(model.requests(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_wrong_new_secret_leaves_the_valid_token_in_use() {
    let (model, (vault, secret)) = (Model::new(), vault(Ok(SECRET)));
    let tokens = model.builder_with(secret).build().unwrap();
    tokens.token().await.unwrap();
    *vault.lock().unwrap() = Ok("mistyped".into());
    sleep(MINUTE * 58).await;
    assert_eq!(tokens.status().last_error().unwrap().kind(), ErrorKind::SecretRejected);
    assert!(model.succeeds(&tokens).await);
}
