//! The memory store, opening a store from text, and the conformance check itself.

use std::sync::{Arc, Mutex};

use clear_auth::{
    TokenManager,
    store::{self, FolderStore, MemoryStore, Snapshot, Store},
    testing::check_store,
};
use tower::BoxError;

use crate::support::{
    process::{is_child, rerun},
    servers::fake,
};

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

fn is_shared(store: impl Store) -> bool {
    let builder = TokenManager::builder("http://localhost", "a secret");
    builder.store(store).build().unwrap().has_shared_store()
}

#[test]
fn memory_is_not_shared_however_it_is_wrapped() {
    assert!(!is_shared(Arc::new(Arc::new(MemoryStore::isolated()))));
    assert!(!is_shared(Arc::new(store::open(" '' ").unwrap())));
    assert!(is_shared(Arc::new(store::open("tokens").unwrap())));
    assert!(is_shared(Racy::default()));
}

#[tokio::test]
async fn an_opened_store_means_what_the_variable_does() {
    if is_child() {
        return check_store(store::open(" \"~/tokens\"\n").unwrap()).await.unwrap();
    }
    let home = tempfile::tempdir().unwrap();
    let mut child = rerun("stores::an_opened_store_means_what_the_variable_does");
    assert!(child.env("HOME", home.path()).output().await.unwrap().status.success());
    assert_eq!(home.path().join("tokens").read_dir().unwrap().count(), 2);

    let mistakes = [
        ("cache:6379", "not look like"),
        ("postgres//app:hunter@db", "not look like"),
        ("host=db password=hunter", "connection string"),
        ("cache.test:6380,password=hunter,ssl=True", "connection string"),
        ("redis-cli -u redis://:hunter@cache", "before its URL"),
        ("DATABASE_URL=postgres://app:hunter@db", "before its URL"),
        ("https://hunter.test", "HTTP"),
    ];
    for (text, cause) in mistakes {
        let error = store::open(text).expect_err(text).to_string();
        assert!(error.contains(cause) && !error.contains("hunter"), "{error}");
    }
}

#[tokio::test]
async fn a_url_is_never_taken_for_a_folder() {
    let store = FolderStore::new("redis://:hunter@cache");
    let error = store.swap("key", None, b"value").await.unwrap_err();
    let text = format!("{error} {store:?}");
    assert!(text.contains("store::open") && !text.contains("hunter"), "{text}");
    assert!(!std::path::Path::new("redis:").exists());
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
