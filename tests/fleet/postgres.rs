//! The PostgreSQL store on one server.

use std::time::SystemTime;

use clear_auth::{
    store::{PostgresStore, Store},
    testing::check_store,
};
use futures_util::future::join_all;

use crate::{eventually, postgres_server::Postgres, processes, support::HOUR, workspaces};

pub async fn failure(url: &str) -> String {
    PostgresStore::new(url).unwrap().load("key").await.unwrap_err().to_string()
}

#[tokio::test(flavor = "multi_thread")]
async fn it_conforms_whatever_the_defaults_and_tells_the_time() {
    let config = "default_transaction_isolation = serializable\nbytea_output = escape";
    let postgres = Postgres::start(config).await;
    let store = PostgresStore::new(&postgres.url()).unwrap();
    check_store(store.clone()).await.unwrap();
    let time = store.load("key").await.unwrap().time().unwrap();
    assert!(SystemTime::now().duration_since(time).unwrap() < HOUR);
    assert!(store.load("a' OR 'a' = 'a").await.is_err());

    let (folder, port) = (postgres.folder.path().display(), postgres.port);
    let socket =
        format!("postgresql:///postgres?host={folder}&port={port}&user=postgres&table=order");
    check_store(PostgresStore::new(&socket).unwrap()).await.unwrap();
    assert_eq!(postgres.query("SELECT count(*) FROM \"order\"").await, "2");
}

#[tokio::test(flavor = "multi_thread")]
async fn connections_that_race_make_one_table_and_have_one_winner_for_each_key() {
    let postgres = Postgres::start("default_transaction_isolation = serializable").await;
    for table in ["a", "b", "c"] {
        let stores =
            [(); 8].map(|()| PostgresStore::new(&postgres.url()).unwrap().table(table).unwrap());
        // Each in an order of its own, which would deadlock if rows were locked in it.
        let claim_all = async |(writer, store): (u8, &PostgresStore)| {
            let mut keys = Vec::from_iter((0..100).map(|key| key.to_string()));
            fastrand::Rng::with_seed(writer.into()).shuffle(&mut keys);
            let value = [writer];
            let swaps = join_all(keys.iter().map(|key| store.swap(key, None, &value))).await;
            swaps.into_iter().map(|won| u32::from(won.unwrap())).sum::<u32>()
        };
        assert_eq!(join_all((0..).zip(&stores).map(claim_all)).await.iter().sum::<u32>(), 100);
    }
    assert!(
        !std::fs::read_to_string(postgres.folder.path().join("log")).unwrap().contains("deadlock")
    );
}

#[tokio::test]
async fn a_role_with_few_rights_is_told_what_it_needs_and_keeps_its_password() {
    let postgres = Postgres::start("").await;
    postgres
        .query(
            "CREATE ROLE app LOGIN PASSWORD 'p@ss/#'; REVOKE CREATE ON SCHEMA public FROM PUBLIC",
        )
        .await;
    let url = |password| postgres.url().replace("postgres@", &format!("app{password}@"));

    let error = failure(&url(":hunter2")).await;
    let text = format!("{error} {:?}", PostgresStore::new(&url(":hunter2")));
    assert!(
        error.contains(&format!("127.0.0.1:{}: password authentication", postgres.port)),
        "{text}"
    );
    assert!(!text.contains("hunter2"), "{text}");
    assert!(failure(&url("")).await.contains("PGPASSWORD"));

    let url = url(":p@ss%2F#");
    postgres.query(failure(&url).await.split('`').nth(1).unwrap()).await;
    postgres.query(&format!("{} app", failure(&url).await.split('`').nth(1).unwrap())).await;
    check_store(PostgresStore::new(&url).unwrap()).await.unwrap();
}

#[tokio::test]
async fn a_table_that_is_locked_dropped_or_foreign_does_no_harm() {
    let postgres = Postgres::start("").await;
    let store = PostgresStore::new(&postgres.url()).unwrap();
    assert!(store.swap("key", None, b"value").await.unwrap());

    let admin = postgres.connect().await;
    admin.batch_execute("BEGIN; LOCK TABLE clear_auth_tokens").await.unwrap();
    store.load("key").await.unwrap_err();
    let left = "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'clear-auth'";
    eventually(async || postgres.query(left).await == "0").await;

    admin
        .batch_execute("DROP TABLE clear_auth_tokens; CREATE TABLE users (id int); COMMIT")
        .await
        .unwrap();
    assert_eq!(store.load("key").await.unwrap().value(), None);
    assert!(failure(&(postgres.url() + "?table=users")).await.contains("must have the columns"));
}

#[tokio::test(flavor = "multi_thread")]
async fn it_works_through_pgbouncer_in_transaction_mode() {
    let postgres = Postgres::start("").await;
    let pooler = postgres.pooler().await;
    processes::eight_under_load_share_ten_rotations(pooler.url()).await;
    let checks = (0..6).map(|_| check_store(PostgresStore::new(&pooler.url()).unwrap()));
    join_all(checks).await.into_iter().for_each(Result::unwrap);
    assert_eq!(pooler.query("SHOW lock_timeout").await, "0");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_thousand_workspaces_ask_at_once() {
    workspaces::a_thousand_at_once_all_get_tokens(&Postgres::start("").await.url()).await;
}

#[tokio::test]
async fn eight_processes_share_ten_rotations() {
    processes::eight_under_load_share_ten_rotations(Postgres::start("").await.url()).await;
}

#[tokio::test]
async fn a_hundred_kills_cost_one_token_request() {
    processes::a_hundred_kills_cost_one_token_request(Postgres::start("").await.url()).await;
}

#[tokio::test]
async fn a_stopped_holder_is_taken_over() {
    processes::a_stopped_holder_is_taken_over(Postgres::start("").await.url()).await;
}
