//! Many managers that ask at once, on one store. The benchmark of this name times ten thousand.

use std::convert::Infallible;

use clear_auth::{TokenManager, Transport, store};
use http::{Request, Response};
use tokio::task::JoinSet;

use crate::support::{MINUTE, ms};

pub async fn a_thousand_at_once_all_get_tokens(store: &str) {
    let transport = Transport::from_service(tower::service_fn(async |_: Request<String>| {
        tokio::time::sleep(ms(50)).await;
        let reply = format!(r#"{{"access_token": "{}", "valid_till": null}}"#, fastrand::u128(..));
        Ok::<_, Infallible>(Response::new(reply))
    }));
    let store = store::open(store).unwrap();
    let tokens_of_all = async || {
        let mut calls = JoinSet::new();
        for workspace in 0..1000 {
            let builder = TokenManager::builder("https://clear.test", format!("secret{workspace}"));
            let builder = builder.transport(transport.clone()).store(store.clone());
            let tokens = builder.max_wait(MINUTE * 2).build().unwrap();
            calls.spawn(
                async move { (workspace, tokens.token().await.unwrap().expose().to_owned()) },
            );
        }
        let mut tokens = calls.join_all().await;
        tokens.sort();
        tokens
    };
    // As after a restart, the second thousand find what the first saved.
    assert!(tokens_of_all().await == tokens_of_all().await);
}

#[tokio::test(flavor = "multi_thread")]
async fn in_a_folder() {
    let folder = tempfile::tempdir().unwrap();
    a_thousand_at_once_all_get_tokens(folder.path().to_str().unwrap()).await;
}
