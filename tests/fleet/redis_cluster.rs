//! The Redis store on a cluster.

use clear_auth::{
    store::{RedisStore, Store},
    testing::check_store,
};

use crate::{
    eventually, outages, processes,
    redis_faults::{failure, wait_for},
    redis_server::{Redis, free_port},
    support::process::signal,
};

/// Three primaries, of which the first has nearly every slot, and then a replica of the first.
async fn cluster() -> Vec<Redis> {
    let mut nodes: Vec<Redis> = Vec::new();
    for (epoch, slots) in ["2 16383", "0 0", "1 1", ""].into_iter().enumerate() {
        let bus = free_port();
        let config = "cluster-enabled yes\ncluster-node-timeout 2000\nrepl-diskless-sync-delay 0";
        let node = Redis::start(&format!("{config}\ncluster-port {bus}")).await;
        node.query::<()>(&format!("CLUSTER SET-CONFIG-EPOCH {}", epoch + 1)).await;
        if !slots.is_empty() {
            node.query::<()>(&format!("CLUSTER ADDSLOTSRANGE {slots}")).await;
        }
        for other in &nodes {
            other.query::<()>(&format!("CLUSTER MEET 127.0.0.1 {} {bus}", node.port)).await;
        }
        nodes.push(node);
    }
    let first = id(&nodes[0]).await;
    eventually(async || nodes[3].query::<String>("CLUSTER NODES").await.contains(&first)).await;
    nodes[3].query::<()>(&format!("CLUSTER REPLICATE {first}")).await;
    wait_for(&nodes[3], "INFO replication", "master_link_status:up").await;
    // A replica is listed among the slots only once it has replicated something.
    wait_for(&nodes[0], "CLUSTER INFO", "cluster_state:ok").await;
    nodes[0].query::<()>("SET a b").await;
    for node in &nodes {
        wait_for(node, "CLUSTER INFO", "cluster_state:ok").await;
        wait_for(node, "CLUSTER NODES", &format!("slave {first}")).await;
    }
    nodes
}

async fn id(node: &Redis) -> String {
    node.query("CLUSTER MYID").await
}

fn url(node: &Redis) -> String {
    node.url().replace("redis", "redis+cluster")
}

#[tokio::test]
async fn any_node_will_do_and_a_plain_url_is_told_what_to_write() {
    let nodes = cluster().await;
    for node in &nodes {
        check_store(RedisStore::new(&url(node)).unwrap()).await.unwrap();
    }
    for url in [nodes[1].url(), nodes[1].url() + "/1"] {
        let error = failure(&url).await;
        assert!(error.contains("write redis+cluster://"), "{error}");
    }
    outages::a_store_outlives_its_first_runtime(&url(&nodes[1])).await;
}

#[tokio::test]
async fn a_key_is_followed_while_its_slot_moves() {
    let nodes = cluster().await;
    let (from, to, store) = (&nodes[0], &nodes[1], RedisStore::new(&url(&nodes[0])).unwrap());
    assert!(store.swap("key", None, b"one").await.unwrap());

    let slot: u16 = from.query("CLUSTER KEYSLOT clear-auth:key").await;
    to.query::<()>(&format!("CLUSTER SETSLOT {slot} IMPORTING {}", id(from).await)).await;
    from.query::<()>(&format!("CLUSTER SETSLOT {slot} MIGRATING {}", id(to).await)).await;
    from.query::<()>(&format!("MIGRATE 127.0.0.1 {} clear-auth:key 0 9000", to.port)).await;
    assert!(store.swap("key", Some(b"one"), b"two").await.unwrap());

    for node in [to, from] {
        node.query::<()>(&format!("CLUSTER SETSLOT {slot} NODE {}", id(to).await)).await;
    }
    assert_eq!(store.load("key").await.unwrap().value(), Some(&b"two"[..]));
}

/// The URL names only the node that fails.
async fn fail_over(how: &str) {
    let nodes = cluster().await;
    let slots = async || format!("{:?}", nodes[0].query::<redis::Value>("CLUSTER SLOTS").await);
    eventually(async || slots().await.contains(&id(&nodes[3]).await)).await;
    processes::a_failover_under_load_costs_nothing(&url(&nodes[0]), async || {
        signal(&nodes[0].process, how).await;
        wait_for(&nodes[3], "INFO replication", "role:master").await;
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

/// What `redis-cli --cluster del-node` leaves: a node that answers, and knows no slots.
async fn removed_node(config: &str) -> Redis {
    Redis::start(&format!("cluster-enabled yes\ncluster-port {}\n{config}", free_port())).await
}

#[tokio::test]
async fn a_host_that_is_no_member_is_skipped() {
    let nodes = cluster().await;
    let (removed, standalone) = (removed_node("").await, Redis::start("").await);
    let hides_its_slots = removed_node("user default on nopass ~* +@all -cluster").await;
    for first in [&removed, &standalone, &hides_its_slots] {
        let url = format!("{},127.0.0.1:{}", url(first), nodes[1].port);
        check_store(RedisStore::new(&url).unwrap()).await.unwrap();
        assert_eq!(first.query::<u8>("DBSIZE").await, 0);
    }
    assert!(failure(&url(&removed)).await.contains("knows no slots"));
}

#[tokio::test]
async fn the_members_outlast_the_removal_of_the_only_host_in_the_url() {
    let nodes = cluster().await;
    let (replica, removed) = (&nodes[3], id(&nodes[3]).await);
    let store = RedisStore::new(&url(replica)).unwrap();
    assert!(store.swap("key", None, b"value").await.unwrap());

    for node in &nodes[..3] {
        node.query::<()>(&format!("CLUSTER FORGET {removed}")).await;
    }
    replica.query::<()>("CLUSTER RESET SOFT").await;
    for key in ["a", "b", "c"] {
        for node in &nodes {
            node.query::<()>("CLIENT KILL TYPE normal").await;
        }
        store.swap(key, None, b"value").await.unwrap();
        assert_eq!(store.load("key").await.unwrap().value(), Some(&b"value"[..]));
    }
}
