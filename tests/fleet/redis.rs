//! The Redis store.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use clear_auth::{
    ErrorKind, TokenManager,
    store::{RedisStore, Store},
    testing::{FakeClear, check_store},
};
use futures_util::FutureExt;
use redis::{
    cluster::ClusterClient,
    sentinel::{SentinelClient, SentinelServerType::Master},
};
use tokio::sync::Semaphore;

use crate::{
    eventually, processes,
    redis_server::{Redis, free_port},
    support::{process::signal, servers::fake},
};

fn manager(clear: &FakeClear, url: &str) -> TokenManager {
    clear.builder().store(RedisStore::new(url).unwrap()).build().unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn it_conforms_on_its_own_connection_and_on_the_users() {
    let redis = Redis::start("").await;
    let own = RedisStore::new(&redis.url()).unwrap();
    check_store(own.clone()).await.unwrap();
    let age =
        own.load("key").await.unwrap().time().map(|time| SystemTime::now().duration_since(time));
    assert!(age.unwrap().unwrap() < Duration::from_secs(3600));

    let managed = redis::Client::open(redis.url()).unwrap().get_connection_manager().await.unwrap();
    check_store(RedisStore::from_connection(managed)).await.unwrap();
}

#[tokio::test]
async fn it_conforms_on_a_cluster() {
    let config =
        format!("cluster-enabled yes\ncluster-announce-ip 127.0.0.1\ncluster-port {}", free_port());
    let redis = Redis::start(&config).await;
    redis.query::<()>("CLUSTER ADDSLOTSRANGE 0 16383").await;
    eventually(async || redis.query::<String>("CLUSTER INFO").await.contains("cluster_state:ok"))
        .await;

    let cluster = ClusterClient::new([redis.url()]).unwrap().get_async_connection().await.unwrap();
    check_store(RedisStore::from_connection(cluster)).await.unwrap();
}

#[tokio::test]
async fn it_conforms_through_a_sentinel() {
    let primary = Redis::start("").await;
    let sentinel =
        Redis::start(&format!("sentinel monitor tokens 127.0.0.1 {} 1", primary.port)).await;
    let url = sentinel.url();
    let store = RedisStore::from_fn(move || {
        let client = SentinelClient::build(vec![url.clone()], "tokens".into(), None, Master);
        async { client?.get_async_connection().await }
    });
    check_store(store).await.unwrap();
    assert_eq!(primary.query::<u8>("DBSIZE").await, 2);
}

#[tokio::test]
async fn it_logs_in_with_few_rights_and_never_prints_the_password() {
    let redis = Redis::start("user app on >p@ss ~erp:* +eval +get +set +time").await;
    let url = |password| format!("redis://app:{password}@127.0.0.1:{}?prefix=erp:", redis.port);
    let clear = fake().await;
    manager(&clear, &url("p%40ss")).token().await.unwrap();
    assert_eq!(redis.query::<Vec<String>>("KEYS erp:*").await.len(), 1);

    let error = manager(&clear, &url("hunter2")).token().await.unwrap_err();
    assert_eq!((error.kind(), clear.counts().token_requests), (ErrorKind::Store, 1));
    let text = format!(
        "{error} {:?} {:?}",
        RedisStore::new(&url("hunter2")),
        RedisStore::new(&url("hunter2/#"))
    );
    assert!(!text.contains("hunter2"), "{text}");
}

#[cfg(feature = "cli")]
#[tokio::test]
async fn it_speaks_tls_under_a_private_root() {
    let (authority, folder) =
        (crate::support::authority::Authority::new(), tempfile::tempdir().unwrap());
    let [root, certificate, key] =
        [("root", authority.root), ("cert", authority.certificate), ("key", authority.key)].map(
            |(name, pem)| {
                std::fs::write(folder.path().join(name), pem).unwrap();
                folder.path().join(name).display().to_string()
            },
        );
    let files = format!("tls-cert-file {certificate}\ntls-key-file {key}\ntls-auth-clients no");
    let redis =
        Redis::start(&format!("port 0\ntls-port {{port}}\nrequirepass secret\n{files}")).await;
    let (clear, url) = (fake().await, format!("rediss://:secret@localhost:{}/3", redis.port));

    let untrusted = manager(&clear, &url).token().await.unwrap_err();
    assert!(untrusted.to_string().contains("UnknownIssuer"), "{untrusted}");
    let trusted =
        crate::cli::run(crate::cli::command(&clear, url).env("CLEAR_CA_FILE", root), "token").await;
    assert_eq!(Some(trusted.stdout.trim()), clear.token().as_deref(), "{trusted:?}");
}

#[tokio::test]
async fn many_workspaces_share_one_connection() {
    let redis = Redis::start("").await;
    let store = RedisStore::new(&redis.url()).unwrap();
    for clear in [fake().await, fake().await, fake().await] {
        let token = clear.builder().store(store.clone()).build().unwrap().token().await.unwrap();
        assert_eq!(Some(token.expose()), clear.token().as_deref());
    }
    // The store's, and the one that asks.
    assert!(redis.query::<String>("INFO stats").await.contains("total_connections_received:2\r"));
    assert_eq!(redis.query::<u8>("DBSIZE").await, 3);
}

#[tokio::test]
async fn a_killed_redis_costs_no_token_and_is_refilled() {
    let (mut redis, clear) = (Redis::start("").await, fake().await);
    let live = manager(&clear, &redis.url());
    live.token().await.unwrap();
    let token = live.rotate().await.unwrap();

    redis.kill().await;
    assert_eq!(live.rotate().await.unwrap_err().kind(), ErrorKind::Store);
    assert_eq!(live.token().await.unwrap().expose(), token.expose());
    assert_eq!(manager(&clear, &redis.url()).token().await.unwrap_err().kind(), ErrorKind::Store);

    redis.restart().await;
    eventually(async || redis.query::<u8>("DBSIZE").await == 1).await;
    let newcomer = manager(&clear, &redis.url());
    assert_eq!(newcomer.token().await.unwrap().expose(), token.expose());
    assert_eq!((newcomer.status().quota_used(), clear.counts().token_requests), (2, 2));
}

#[tokio::test]
async fn a_frozen_redis_is_a_store_error_until_it_thaws() {
    let (redis, clear) = (Redis::start("").await, fake().await);
    signal(&redis.process, "STOP").await;
    let tokens = manager(&clear, &redis.url());
    assert_eq!(tokens.token().await.unwrap_err().kind(), ErrorKind::Store);

    signal(&redis.process, "CONT").await;
    eventually(async || tokens.token().await.is_ok()).await;
    assert_eq!(clear.counts().token_requests, 1);
}

#[tokio::test]
async fn eight_processes_share_ten_rotations() {
    let redis = Redis::start("").await;
    processes::eight_under_load_share_ten_rotations(redis.url()).await;
}

#[tokio::test]
async fn a_hundred_kills_cost_one_token_request() {
    let redis = Redis::start("").await;
    processes::a_hundred_kills_cost_one_token_request(redis.url()).await;
}

#[tokio::test]
async fn a_stopped_holder_is_taken_over() {
    let redis = Redis::start("").await;
    processes::a_stopped_holder_is_taken_over(redis.url()).await;
}

#[tokio::test]
async fn a_connection_that_is_too_slow_for_one_call_serves_the_next() {
    let redis = Redis::start("").await;
    let (connection, gate) = (redis.connect().await, Arc::new(Semaphore::new(0)));
    let opened = gate.clone();
    let store = RedisStore::from_fn(move || {
        let (connection, opened) = (connection.clone(), opened.clone());
        async move { opened.acquire().await.map(|permit| permit.forget()).map(|()| connection) }
    });
    assert!(store.load("key").now_or_never().is_none());
    tokio::task::yield_now().await;

    // The abandoned call's attempt is still waiting, and takes this.
    gate.add_permits(1);
    assert_eq!(gate.available_permits(), 0);
    assert_eq!(store.load("key").await.unwrap().value(), None);
}
