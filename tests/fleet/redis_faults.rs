//! The Redis store on one server that is silent, demoted, crowded or not what its URL says.

use clear_auth::store::{RedisStore, Store};

use crate::{
    eventually,
    outages::{self, Relay},
    redis_server::Redis,
    workspaces,
};

pub async fn failure(url: &str) -> String {
    RedisStore::new(url).unwrap().swap("key", None, b"value").await.unwrap_err().to_string()
}

/// Waits until the reply to `command` holds `text`.
pub async fn wait_for(redis: &Redis, command: &str, text: &str) {
    eventually(async || redis.query::<String>(command).await.contains(text)).await;
}

#[tokio::test]
async fn a_silent_connection_is_replaced() {
    let redis = Redis::start("").await;
    outages::a_silent_connection_is_replaced(&redis.url(), redis.port).await;
}

#[tokio::test]
async fn it_outlives_its_first_runtime() {
    outages::a_store_outlives_its_first_runtime(&Redis::start("").await.url()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_thousand_workspaces_ask_at_once() {
    workspaces::a_thousand_at_once_all_get_tokens(&Redis::start("").await.url()).await;
}

#[tokio::test]
async fn after_a_demotion_the_advised_ways_recover_and_the_other_names_them() {
    let (old, new) = (Redis::start("").await, Redis::start("").await);
    let endpoint = Relay::to(old.port).await;
    let url = format!("redis://127.0.0.1:{}", endpoint.port);
    let client = redis::Client::open(url.as_str()).unwrap();
    let fixed = RedisStore::from_connection(client.get_connection_manager().await.unwrap());
    let from_fn = RedisStore::from_fn(move || {
        let client = client.clone();
        async move { client.get_multiplexed_async_connection().await }
    });
    let advised = [RedisStore::new(&url).unwrap(), from_fn];
    for store in &advised {
        store.load("key").await.unwrap();
    }

    old.query::<()>(&format!("REPLICAOF 127.0.0.1 {}", new.port)).await;
    endpoint.point_to(new.port);
    for store in advised {
        assert!(store.swap("key", None, b"value").await.unwrap());
    }
    let error = fixed.swap("other", None, b"value").await.unwrap_err().to_string();
    assert!(error.contains("`RedisStore::new` or `RedisStore::from_fn`"), "{error}");
}

#[tokio::test]
async fn logins_work_as_other_tools_write_them() {
    let (open, closed) = (Redis::start("").await, Redis::start("requirepass a#b?c").await);
    let url = |login: &str, redis: &Redis| format!("redis://{login}127.0.0.1:{}/1", redis.port);
    for url in [
        url("default@", &open),
        url("a#b?c@", &closed),
        url("h:a#b?c@", &closed),
        url("default:a%23b%3Fc@", &closed),
        url("", &closed) + "?password=a%23b?c",
    ] {
        RedisStore::new(&url).unwrap().load("key").await.expect(&url);
    }
    for login in ["", "hunter@", ":hunter@"] {
        let error = failure(&url(login, &closed)).await;
        assert!(error.contains(&format!("Redis at 127.0.0.1:{}", closed.port)), "{error}");
        assert!(error.contains("password") && !error.contains("hunter"), "{error}");
    }
    let no_auth = Redis::start("rename-command AUTH \"\"").await;
    assert!(!failure(&url(":hunter@", &no_auth)).await.contains("hunter"));
}

#[tokio::test]
async fn it_reaches_a_unix_socket() {
    let folder = tempfile::tempdir_in("/tmp").unwrap();
    let socket = folder.path().join("redis.sock").display().to_string();
    let redis = Redis::start(&format!("unixsocket {socket}")).await;
    let store = clear_auth::store::open(&format!("unix://{socket}?db=2")).unwrap();
    assert!(store.swap("key", None, b"value").await.unwrap());
    assert!(redis.query::<String>("INFO keyspace").await.contains("db2:keys=1"));
}
