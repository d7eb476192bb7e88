//! The memory store, and the conformance check itself.

use std::sync::Mutex;

use clear_auth::{
    TokenManager,
    store::{MemoryStore, Snapshot, Store},
    testing::check_store,
};
use tower::BoxError;

use crate::support::servers::fake;

#[tokio::test(flavor = "multi_thread")]
async fn the_memory_store_conforms() {
    check_store(MemoryStore::isolated()).await.unwrap();
}

#[tokio::test]
async fn two_managers_with_one_secret_share_a_token() {
    let clear = fake().await;
    let first = clear.builder().build().unwrap();
    let second =
        TokenManager::builder(clear.url().to_uppercase() + "/", format!("'{}'", clear.secret()));
    let second = second.build().unwrap();
    let (first, second) = tokio::try_join!(first.token(), second.token()).unwrap();
    assert_eq!((first.expose(), clear.counts().token_requests), (second.expose(), 1));
}

/// Compares, and only later writes.
#[derive(Default)]
struct Racy(Mutex<std::collections::HashMap<String, Vec<u8>>>);

impl Store for Racy {
    async fn load(&self, key: &str) -> Result<Snapshot, BoxError> {
        Ok(Snapshot::new(self.0.lock().unwrap().get(key).cloned()))
    }

    async fn swap(&self, key: &str, old: Option<&[u8]>, new: &[u8]) -> Result<bool, BoxError> {
        let unchanged = self.load(key).await?.value() == old;
        tokio::task::yield_now().await;
        if unchanged {
            self.0.lock().unwrap().insert(key.into(), new.into());
        }
        Ok(unchanged)
    }
}

#[tokio::test]
async fn the_check_catches_a_swap_that_is_not_atomic() {
    let error = check_store(Racy::default()).await.unwrap_err();
    assert!(error.to_string().contains("exactly one"), "{error}");
}
