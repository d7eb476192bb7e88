//! The PostgreSQL store when its server goes away or changes roles.

use clear_auth::store::{PostgresStore, Store};

use crate::{
    eventually,
    outages::{self, Relay},
    postgres::failure,
    postgres_server::Postgres,
    processes,
    support::servers::fake,
};

fn url(ports: &[u16]) -> String {
    let hosts = Vec::from_iter(ports.iter().map(|port| format!("127.0.0.1:{port}")));
    format!("postgres://postgres@{}/postgres", hosts.join(","))
}

#[tokio::test]
async fn a_crash_loses_neither_the_token_nor_the_count() {
    let (mut postgres, clear) = (Postgres::start("").await, fake().await);
    let store = PostgresStore::new(&postgres.url()).unwrap();
    let manager = || clear.builder().store(store.clone()).build().unwrap();
    let token = manager().settled_token().await.unwrap();

    postgres.crash();
    let error = manager().token().await.unwrap_err().to_string();
    assert!(error.contains(&format!("PostgreSQL at 127.0.0.1:{}", postgres.port)), "{error}");

    assert!(postgres.launch().await);
    let newcomer = manager();
    assert_eq!(newcomer.token().await.unwrap().expose(), token.expose());
    assert_eq!((newcomer.status().quota_used(), clear.counts().token_requests), (1, 1));
}

#[tokio::test]
async fn a_failover_under_load_costs_nothing() {
    let mut primary = Postgres::start("").await;
    let standby = primary.standby().await;
    processes::a_failover_under_load_costs_nothing(
        &url(&[standby.port, primary.port]),
        async || {
            let written = primary.query("SELECT pg_current_wal_flush_lsn()").await;
            let has_it = format!("SELECT pg_last_wal_replay_lsn() >= '{written}'");
            eventually(async || standby.query(&has_it).await == "t").await;
            primary.crash();
            standby.query("SELECT pg_promote()").await;
        },
    )
    .await;
}

#[tokio::test]
async fn a_standby_or_a_fenced_primary_is_never_read() {
    let primary = Postgres::start("").await;
    let store = PostgresStore::new(&primary.url()).unwrap();
    assert!(store.swap("key", None, b"value").await.unwrap());
    let standby = primary.standby().await;
    assert!(failure(&standby.url()).await.contains("standby"));

    // The connection stays open, as it would to a pooler.
    primary.query("ALTER SYSTEM SET default_transaction_read_only = on").await;
    primary.query("SELECT pg_reload_conf()").await;
    eventually(async || {
        store.load("key").await.is_err_and(|error| error.to_string().contains("read-only"))
    })
    .await;
}

#[tokio::test]
async fn a_silent_host_is_passed_over_and_hides_no_refusal() {
    let (postgres, silent) = (Postgres::start("").await, Relay::to(0).await);
    let url = url(&[silent.port, postgres.port]);
    PostgresStore::new(&url).unwrap().load("key").await.unwrap();

    let wrong = PostgresStore::new(&format!("{url}?dbname=other")).unwrap();
    eventually(async || wrong.load("key").await.unwrap_err().to_string().contains("not exist"))
        .await;
}

#[tokio::test]
async fn a_silent_connection_is_replaced() {
    let postgres = Postgres::start("").await;
    outages::a_silent_connection_is_replaced(&postgres.url(), postgres.port).await;
}

#[tokio::test]
async fn it_outlives_its_first_runtime() {
    outages::a_store_outlives_its_first_runtime(&Postgres::start("").await.url()).await;
}
