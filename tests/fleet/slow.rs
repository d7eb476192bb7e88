//! Servers that are slow, and not down.

use std::time::Duration;

use clear_auth::store::{self, Store};
use futures_util::future::join_all;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, copy},
    net::{TcpListener, TcpStream},
    sync::mpsc,
    time::{Instant, sleep, sleep_until},
};

use crate::{
    eventually,
    outages::Relay,
    port::free_port,
    postgres_server::Postgres,
    redis_sentinel::sentinel,
    redis_server::Redis,
    support::{SECOND, servers::fake},
};

const SLOW: Duration = Duration::from_secs(2);

/// A port that leads to `port` after `to_connect`, and delays whatever the server sends by `to_reply`.
async fn delayed(port: u16, to_connect: Duration, to_reply: Duration) -> u16 {
    let relay = move |client: TcpStream| async move {
        sleep(to_connect).await;
        let (mut from_client, mut to_client) = client.into_split();
        let (mut from_server, mut to_server) =
            TcpStream::connect(("127.0.0.1", port)).await?.into_split();
        tokio::spawn(async move { copy(&mut from_client, &mut to_server).await });
        let (queue, mut replies) = mpsc::unbounded_channel();
        tokio::spawn(async move {
            let mut bytes = Vec::with_capacity(1 << 16);
            while let Ok(1..) = from_server.read_buf(&mut bytes).await {
                let _ = queue.send((Instant::now() + to_reply, bytes.split_off(0)));
            }
        });
        while let Some((due, bytes)) = replies.recv().await {
            sleep_until(due).await;
            to_client.write_all(&bytes).await?;
        }
        std::io::Result::Ok(())
    };
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let own_port = listener.local_addr().unwrap().port();
    tokio::spawn(async move {
        while let Ok((client, _)) = listener.accept().await {
            tokio::spawn(relay(client));
        }
    });
    own_port
}

/// Several workspaces get their first token, each with one request that is counted once.
async fn serves(url: &str, workspaces: usize) {
    let store = store::open(url).unwrap();
    let first_token = async |_| {
        let clear = fake().await;
        let tokens = clear.builder().store(store.clone()).max_wait(SECOND * 90).build().unwrap();
        tokens.token().await.unwrap_or_else(|error| panic!("{url}: {error}"));
        assert_eq!((clear.counts().token_requests, tokens.status().quota_used()), (1, 1), "{url}");
    };
    join_all((0..workspaces).map(first_token)).await;
}

/// The kinds of store run side by side, because each spends its time waiting.
#[tokio::test]
async fn replies_of_two_seconds_are_served() {
    let slow = async |port| delayed(port, Duration::ZERO, SLOW).await;
    let postgres = Postgres::start("").await;
    postgres.query("CREATE ROLE app LOGIN SUPERUSER PASSWORD 'pw'").await;
    let standby = postgres.standby().await;
    let redis = Redis::start("requirepass pw").await;
    let sentinel = sentinel(&redis, "").await;
    let node = Redis::start(&format!("cluster-enabled yes\ncluster-port {}", free_port())).await;
    node.query::<()>("CLUSTER ADDSLOTSRANGE 0 16383").await;
    eventually(async || node.query::<String>("CLUSTER INFO").await.contains("state:ok")).await;

    let (primary, dead) = (slow(postgres.port).await, free_port());
    let urls = [
        // A login with a password takes four replies.
        format!("postgres://app:pw@127.0.0.1:{primary}/postgres"),
        // The host that fails at once must not end the wait for the slow one.
        format!("postgres://postgres@127.0.0.1:{},127.0.0.1:{primary}/postgres", standby.port),
        format!("redis://:pw@127.0.0.1:{}/1", slow(redis.port).await),
        format!("redis+cluster://127.0.0.1:{dead},127.0.0.1:{}", slow(node.port).await),
        format!("redis+sentinel://:pw@127.0.0.1:{}/tokens", slow(sentinel.port).await),
    ];
    join_all(urls.iter().map(|url| serves(url, 5))).await;
}

#[tokio::test]
async fn a_busy_pool_is_waited_for_on_one_connection() {
    let postgres = Postgres::start("").await;
    let pooler = postgres.pooler().await;
    for _ in 0..2 {
        let client = pooler.connect().await;
        tokio::spawn(
            async move { while client.batch_execute("SELECT pg_sleep(2)").await.is_ok() {} },
        );
    }
    serves(&pooler.url(), 1).await;
    let log = std::fs::read_to_string(pooler.folder.path().join("log")).unwrap();
    assert_eq!(log.matches("login attempt").count(), 3, "{log}");
}

/// A server on which a commit takes `seconds` for each record that it writes. That is SQL, in which
/// `nextval('writes')` counts them.
async fn with_slow_commits(seconds: &str) -> Postgres {
    let postgres = Postgres::start("").await;
    let sql = format!(
        "CREATE TABLE clear_auth_tokens (key text PRIMARY KEY, value bytea NOT NULL);
         CREATE SEQUENCE writes;
         CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql
             AS $$BEGIN PERFORM pg_sleep({seconds}); RETURN NULL; END$$;
         CREATE CONSTRAINT TRIGGER slow AFTER INSERT OR UPDATE ON clear_auth_tokens
             INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION slow()"
    );
    postgres.query(&sql).await;
    postgres
}

#[tokio::test]
async fn replicas_share_one_counted_request_when_commits_take_two_seconds() {
    let (postgres, clear) = (with_slow_commits("2").await, fake().await);
    let replicas = [(); 3]
        .map(|()| clear.builder().store(store::open(&postgres.url()).unwrap()).build().unwrap());
    for token in join_all(replicas.iter().map(|tokens| tokens.token())).await {
        assert_eq!(Some(token.unwrap().expose()), clear.token().as_deref());
    }
    let counted = replicas[0].stored_status().await.unwrap().quota_used();
    assert_eq!((clear.counts().token_requests, counted), (1, 1));
}

#[tokio::test]
async fn a_lease_that_lands_after_its_write_timed_out_is_not_left_counted() {
    let postgres = with_slow_commits("CASE nextval('writes') WHEN 1 THEN 11 ELSE 0 END").await;
    let clear = fake().await;
    let tokens = clear.builder().store(store::open(&postgres.url()).unwrap()).build().unwrap();
    eventually(async || tokens.token().await.is_ok()).await;
    let counted = tokens.stored_status().await.unwrap().quota_used();
    assert_eq!((clear.counts().token_requests, counted), (1, 1));
}

#[tokio::test]
async fn connect_timeout_lengthens_and_shortens_the_limit() {
    let (postgres, redis) = (Postgres::start("").await, Redis::start("").await);
    let check = async |url: String, port: u16| {
        let via = |other: u16| url.replace(&port.to_string(), &other.to_string());
        let load = async |url: String| store::open(&url).unwrap().load("key").await;
        let late = via(delayed(port, SECOND * 12, Duration::ZERO).await);
        let (patient, default, hasty) = tokio::join!(
            load(format!("{late}?connect_timeout=40")),
            load(via(Relay::to(0).await.port)),
            load(format!("{late}?connect_timeout=2")),
        );
        patient.unwrap();
        assert!(default.unwrap_err().to_string().contains("no answer within 10s"));
        assert!(hasty.unwrap_err().to_string().contains("no answer within 2s"));
    };
    tokio::join!(check(postgres.url(), postgres.port), check(redis.url(), redis.port));
}
