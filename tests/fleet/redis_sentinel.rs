//! The Redis store behind Sentinel.

use std::collections::HashMap;

use clear_auth::{
    store::{RedisStore, Store},
    testing::check_store,
};

use crate::{
    eventually,
    outages::{self, Relay},
    processes,
    redis_faults::{failure, wait_for},
    redis_server::Redis,
    support::process::signal,
};

pub async fn sentinel(primary: &Redis, config: &str) -> Redis {
    let watch = format!("sentinel monitor tokens 127.0.0.1 {} 1", primary.port);
    Redis::start(&format!("{watch}\n{config}")).await
}

struct Group {
    primary: Redis,
    replica: Redis,
    sentinel: Redis,
    /// The first of its two Sentinels is silent.
    url: String,
}

async fn group() -> Group {
    let primary = Redis::start("repl-diskless-sync-delay 0").await;
    let replica = Redis::start(&format!("replicaof 127.0.0.1 {}", primary.port)).await;
    wait_for(&replica, "INFO replication", "master_link_status:up").await;
    let limits =
        "sentinel down-after-milliseconds tokens 3000\nsentinel failover-timeout tokens 5000";
    let sentinel = sentinel(&primary, limits).await;
    eventually(async || {
        let replicas: Vec<HashMap<String, String>> =
            sentinel.query("SENTINEL REPLICAS tokens").await;
        replicas.iter().any(|replica| replica["master-link-status"] == "ok")
    })
    .await;
    let silent = Relay::to(0).await.port;
    let url = format!("redis+sentinel://127.0.0.1:{silent},127.0.0.1:{}/tokens", sentinel.port);
    Group { primary, replica, sentinel, url }
}

async fn fail_over(how: &str) {
    let Group { primary, replica, sentinel, url } = &group().await;
    processes::a_failover_under_load_costs_nothing(url, async || {
        signal(&primary.process, how).await;
        wait_for(sentinel, "INFO sentinel", &format!("address=127.0.0.1:{}", replica.port)).await;
    })
    .await;
}

#[tokio::test]
async fn a_primary_that_dies_under_load_costs_nothing() {
    fail_over("KILL").await;
}

#[tokio::test]
async fn a_primary_that_goes_silent_under_load_costs_nothing() {
    fail_over("STOP").await;
}

#[tokio::test]
async fn an_old_primary_that_still_takes_writes_is_left() {
    let (old, new) = (Redis::start("").await, Redis::start("").await);
    let sentinel = sentinel(&old, "").await;
    let store =
        RedisStore::new(&format!("redis+sentinel://127.0.0.1:{}/tokens", sentinel.port)).unwrap();
    assert!(store.swap("key", None, b"old").await.unwrap());

    sentinel.query::<()>("SENTINEL REMOVE tokens").await;
    sentinel.query::<()>(&format!("SENTINEL MONITOR tokens 127.0.0.1 {} 1", new.port)).await;
    eventually(async || store.load("key").await.unwrap().value().is_none()).await;
}

#[tokio::test]
async fn the_primary_is_used_while_no_sentinel_is_up() {
    let primary = Redis::start("").await;
    let mut sentinel = sentinel(&primary, "").await;
    let url = format!("redis+sentinel://127.0.0.1:{}/tokens", sentinel.port);
    outages::a_store_outlives_its_first_runtime(&url).await;
    let store = RedisStore::new(&url).unwrap();
    store.load("key").await.unwrap();
    sentinel.kill().await;
    check_store(store).await.unwrap();
}

#[tokio::test]
async fn sentinels_may_have_the_same_password_another_or_none() {
    let primary = Redis::start("requirepass data").await;
    for (config, option) in
        [("", ""), ("requirepass data", ""), ("requirepass own", "?sentinel_password=own")]
    {
        let sentinel = sentinel(&primary, config).await;
        let url = format!("redis+sentinel://:data@127.0.0.1:{}/tokens/2", sentinel.port);
        check_store(RedisStore::new(&format!("{url}{option}")).unwrap()).await.unwrap();
        if !option.is_empty() {
            assert!(failure(&url).await.contains("?sentinel_password="));
        }
    }
}

#[tokio::test]
async fn a_mix_up_is_named() {
    let primary = Redis::start("").await;
    let sentinel = sentinel(&primary, "").await;
    let cases = [
        (sentinel.url(), "write redis+sentinel://"),
        (sentinel.url() + "/1", "write redis+sentinel://"),
        (format!("redis+sentinel://127.0.0.1:{}/other", sentinel.port), "no service of that name"),
        (format!("redis+sentinel://127.0.0.1:{}/tokens", primary.port), "no Sentinel"),
    ];
    for (url, cause) in cases {
        let error = failure(&url).await;
        assert!(error.contains(cause) && error.contains("127.0.0.1:"), "{error}");
    }
}
