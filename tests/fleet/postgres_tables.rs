//! Which table the PostgreSQL store uses, whatever the session, the role and the URL say.

use clear_auth::store::{PostgresStore, Store};

use crate::{port::free_port, postgres_server::Postgres, support::logs};

/// The schemas that have a table of ours.
async fn schemas(postgres: &Postgres) -> String {
    let sql = "SELECT string_agg(schemaname, ' ' ORDER BY schemaname) FROM pg_tables
               WHERE tablename = 'clear_auth_tokens' AND schemaname NOT LIKE 'pg_temp%'";
    postgres.query(sql).await
}

async fn write(url: &str, value: &str) {
    let store = PostgresStore::new(url).unwrap();
    assert!(store.swap("key", None, value.as_bytes()).await.unwrap(), "{url}");
}

async fn read(url: &str) -> String {
    let snapshot = PostgresStore::new(url).unwrap().load("key").await.unwrap();
    String::from_utf8_lossy(snapshot.value().unwrap_or(b"nothing")).into()
}

#[tokio::test]
async fn what_other_clients_leave_in_a_pooled_session_changes_nothing() {
    let postgres = Postgres::start("").await;
    postgres.query("CREATE ROLE guest; CREATE SCHEMA guest AUTHORIZATION guest").await;
    let pooler = postgres.pooler().await;
    let running = PostgresStore::new(&pooler.url()).unwrap();
    let leaks = [
        "SET search_path = guest",
        "SET search_path = ''",
        "SET ROLE guest",
        "SET SESSION AUTHORIZATION guest",
        "CREATE TEMPORARY TABLE clear_auth_tokens (key text PRIMARY KEY, value bytea)",
    ];
    for leak in leaks {
        // Two open transactions take both of the pool's sessions.
        let clients = [pooler.connect().await, pooler.connect().await];
        for sql in ["BEGIN", "RESET SESSION AUTHORIZATION; RESET ROLE; RESET ALL", leak, "COMMIT"] {
            for client in &clients {
                client.batch_execute(sql).await.unwrap();
            }
        }
        // The first round creates the table under a leaked path.
        assert!(running.swap("key", None, b"live").await.unwrap(), "{leak}");
        assert_eq!(read(&pooler.url()).await, "live", "{leak}");
        assert_eq!(schemas(&postgres).await, "public", "{leak}");
    }
}

#[tokio::test]
async fn an_existing_table_is_found_in_any_schema() {
    logs::start();
    let postgres = Postgres::start("").await;
    let url = postgres.url();
    postgres.query("CREATE SCHEMA old; CREATE SCHEMA a; CREATE SCHEMA own; CREATE SCHEMA b").await;
    write(&format!("{url}?schema=old"), "old").await;
    assert_eq!((read(&url).await, schemas(&postgres).await), ("old".into(), "old".into()));

    write(&format!("{url}?schema=a"), "a").await;
    assert_eq!(read(&url).await, "old");
    assert_eq!(logs::warnings("several schemas").len(), 1);

    // A path in the URL is deliberate, and another's table that this role cannot write is not ours.
    write(&format!("{url}?options=-csearch_path%3Db"), "b").await;
    postgres.query("CREATE ROLE own LOGIN PASSWORD 'pw'; ALTER SCHEMA own OWNER TO own").await;
    write(&url.replace("postgres@", "own:pw@"), "own").await;
    assert_eq!(schemas(&postgres).await, "a b old own");

    postgres.query("ALTER ROLE postgres SET search_path = public, b, a").await;
    assert_eq!(read(&url).await, "b");
}

#[tokio::test]
async fn a_role_that_logs_in_as_another_keeps_that_ones_rights_and_schema() {
    let postgres = Postgres::start("").await;
    let sql = "CREATE ROLE owner; CREATE SCHEMA owner AUTHORIZATION owner;
        CREATE ROLE app LOGIN NOINHERIT PASSWORD 'pw' IN ROLE owner; ALTER ROLE app SET role = owner";
    postgres.query(sql).await;
    let url = postgres.url().replace("postgres@", "app:pw@");
    write(&url, "value").await;
    assert_eq!((read(&url).await, schemas(&postgres).await), ("value".into(), "owner".into()));
}

#[tokio::test]
async fn a_schema_is_spelt_as_prisma_spells_it_unless_an_older_table_exists() {
    let postgres = Postgres::start("").await;
    let url = |schema| format!("{}?schema={schema}", postgres.url());
    for schema in ["MyApp", "my-app", "it's \"\"odd\"\"\\", "Both", "both", "lower"] {
        postgres.query(&format!("CREATE SCHEMA \"{schema}\"")).await;
    }
    for schema in ["MyApp", "my-app", "it's%20%22odd%22%5C", "both", "Lower"] {
        write(&url(schema), schema).await;
    }
    assert_eq!(read(&url("Both")).await, "both");
    assert_eq!(schemas(&postgres).await, "MyApp both it's \"odd\"\\ lower my-app");

    let error = crate::postgres::failure(&url("Missing")).await;
    assert!(error.contains("schema \"Missing\" does not exist"), "{error}");
}

#[tokio::test]
async fn of_repeated_hosts_the_last_is_used_while_it_works() {
    logs::start();
    let (first, last) = (Postgres::start("").await, Postgres::start("").await);
    write(&first.url(), "first").await;
    write(&last.url(), "last").await;
    let url = |port| {
        format!("postgres://postgres@/postgres?host=127.0.0.1:{}&host=127.0.0.1:{port}", first.port)
    };
    assert_eq!(read(&url(last.port)).await, "last");
    assert_eq!(logs::warnings("repeats `host=`").len(), 1);
    assert_eq!(read(&url(free_port())).await, "first");
}
