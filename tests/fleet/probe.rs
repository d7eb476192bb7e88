//! `probe_store` fails wherever a token could not be saved, and changes nothing.

use std::{fs, path::Path};

use clear_auth::{ErrorKind, TokenManager, store};

use crate::support::{
    model::Model,
    replica::Replica,
    servers::fake,
    store::{Health, ModelStore},
};

fn manager(store: &str) -> TokenManager {
    let builder = TokenManager::builder("https://clear.test", "a secret");
    builder.store(store::open(store).unwrap()).build().unwrap()
}

async fn failure(store: &str) -> String {
    let error = manager(store).probe_store().await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Store);
    error.to_string()
}

/// Probes an empty store and one with a record. `contents` shows everything that the store holds.
async fn changes_nothing(store: &str, contents: impl AsyncFn() -> String) {
    let clear = fake().await;
    let tokens = clear.builder().store(store::open(store).unwrap()).build().unwrap();
    tokens.stored_status().await.unwrap();
    let empty = contents().await;
    tokens.probe_store().await.unwrap();
    assert_eq!((contents().await, clear.counts().token_requests), (empty.clone(), 0));

    tokens.settled_token().await.unwrap();
    let filled = contents().await;
    assert_ne!(filled, empty);
    tokens.probe_store().await.unwrap();
    assert_eq!((contents().await, clear.counts().token_requests), (filled, 1));
}

fn tree(path: &Path) -> String {
    match fs::read_dir(path) {
        Ok(entries) => entries.map(|entry| tree(&entry.unwrap().path())).collect::<String>() + "/",
        Err(_) => format!("{path:?} {:?}", fs::read(path).unwrap()),
    }
}

#[tokio::test]
async fn a_folder_is_left_as_it_was() {
    let parent = tempfile::tempdir().unwrap();
    let folder = parent.path().join("state/tokens");
    changes_nothing(folder.to_str().unwrap(), async || tree(parent.path())).await;
}

#[tokio::test]
async fn a_folder_that_cannot_be_made_fails() {
    let parent = tempfile::tempdir().unwrap();
    let link = parent.path().join("link");
    std::os::unix::fs::symlink(parent.path().join("unmounted/volume"), &link).unwrap();
    for folder in [link.join("tokens"), link] {
        assert!(failure(folder.to_str().unwrap()).await.contains("link"));
    }
}

#[tokio::test(start_paused = true)]
async fn a_users_own_store_keeps_one_value_however_often_it_is_probed() {
    let model = Model::new();
    let store = ModelStore::new(&model);
    let (a, b) = (Replica::new(&model, &store).tokens, Replica::new(&model, &store).tokens);
    for _ in 0..3 {
        tokio::try_join!(a.probe_store(), b.probe_store()).unwrap();
    }
    assert_eq!(Vec::from_iter(store.state().values.keys().cloned()), ["0".repeat(32)]);

    for fault in [Health::Down, Health::Hanging, Health::ReadOnly, Health::NeverSwapping] {
        store.set(fault);
        assert_eq!(a.probe_store().await.unwrap_err().kind(), ErrorKind::Store, "{fault:?}");
    }
    assert_eq!(model.requests(), 0);
}

#[cfg(feature = "redis")]
#[tokio::test]
async fn redis_is_left_as_it_was_and_fails_whenever_it_refuses_writes() {
    let users = "user app on >pw ~clear-auth:* +eval +get +set +time\n\
                 user reader on >pw ~* +eval +get +time";
    let redis = crate::redis_server::Redis::start(users).await;
    let url = |user| redis.url().replace("://", &format!("://{user}:pw@"));
    changes_nothing(&url("app"), async || {
        let info = redis.query::<String>("INFO persistence").await;
        info.lines().find(|line| line.starts_with("rdb_changes")).unwrap().to_owned()
    })
    .await;

    failure(&url("reader")).await;
    for (setting, cause) in [("min-replicas-to-write", "replicas"), ("maxmemory", "maxmemory")] {
        redis.query::<()>(&format!("CONFIG SET {setting} 1")).await;
        manager(&redis.url()).stored_status().await.unwrap();
        let error = failure(&redis.url()).await;
        assert!(error.contains(cause), "{error}");
        redis.query::<()>(&format!("CONFIG SET {setting} 0")).await;
    }
    redis.query::<()>(&format!("REPLICAOF 127.0.0.1 {}", redis.port)).await;
    assert!(failure(&redis.url()).await.contains("replica"));
}

#[cfg(feature = "postgres")]
#[tokio::test]
async fn postgres_is_left_as_it_was_and_fails_whenever_it_refuses_writes() {
    let postgres = crate::postgres_server::Postgres::start("").await;
    let pooler = postgres.pooler().await;
    let rows = async || postgres.query("SELECT array_agg(t)::text FROM clear_auth_tokens t").await;
    changes_nothing(&pooler.url(), rows).await;

    let app = postgres.url().replace("postgres@", "app:pw@");
    postgres.query("CREATE ROLE app LOGIN PASSWORD 'pw'").await;
    for rights in ["SELECT", "SELECT, INSERT", "SELECT, UPDATE"] {
        let table = "ON clear_auth_tokens";
        postgres
            .query(&format!("REVOKE ALL {table} FROM app; GRANT {rights} {table} TO app"))
            .await;
        manager(&app).stored_status().await.unwrap();
        assert!(failure(&app).await.contains("GRANT"), "{rights}");
    }

    // Commits wait for a synchronous standby that is gone.
    postgres.query("ALTER SYSTEM SET synchronous_standby_names = 'gone'").await;
    postgres.query("SELECT pg_reload_conf()").await;
    crate::eventually(async || manager(&postgres.url()).probe_store().await.is_err()).await;
    manager(&postgres.url()).stored_status().await.unwrap();
}
