//! The lease, on each real store, while that store drops out for one second in every ten.

use std::{convert::Infallible, fs, os::unix::fs::symlink};

use clear_auth::testing::Fault;
use tokio::{
    io::copy_bidirectional,
    net::{TcpListener, TcpStream},
    task::JoinSet,
    time::{sleep, timeout},
};

use crate::{
    eventually,
    postgres_server::Postgres,
    processes::App,
    redis_server::Redis,
    support::{SECOND, servers::fake},
};

async fn a_dead_holder_is_taken_over(store: &str) {
    let clear = fake().await;
    clear.fail_next(Fault::Stall(SECOND * 55));
    let (mut holder, mut other) = (App::start(&clear, store), App::start(&clear, store));
    holder.begin("wait for a token").await;
    eventually(async || clear.counts().tokens_issued == 1).await;
    drop(holder);

    timeout(SECOND * 45, other.run("wait for a token")).await.expect("nobody took over");
    other.run("call").await;
    assert_eq!((clear.counts().token_requests, clear.counts().refused), (2, 0));
}

/// Its request outlasts the time in which a dead holder is taken over.
async fn a_live_holder_stays_the_only_one(store: &str) {
    let clear = fake().await;
    clear.fail_next(Fault::Stall(SECOND * 35));
    let (mut one, mut other) = (App::start(&clear, store), App::start(&clear, store));
    tokio::join!(one.run("wait for a token"), other.run("wait for a token"));
    assert_eq!(clear.counts().token_requests, 1);
}

async fn check(store: &str, dropouts: impl Future<Output = Infallible>) {
    let scenarios = async {
        tokio::join!(a_dead_holder_is_taken_over(store), a_live_holder_stays_the_only_one(store))
    };
    tokio::select! { _ = scenarios => {} never = dropouts => match never {} }
}

/// Goes through a relay, which cuts every connection during a dropout.
async fn check_server(url: &str, port: u16) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = url.replace(&port.to_string(), &listener.local_addr().unwrap().port().to_string());
    let relay = async || {
        let mut connections = JoinSet::new();
        while let Ok((mut client, _)) = listener.accept().await {
            let mut server = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
            connections.spawn(async move { copy_bidirectional(&mut client, &mut server).await });
        }
    };
    let dropouts = async {
        loop {
            let _ = timeout(SECOND * 9, relay()).await;
            let _ = timeout(SECOND, async { while listener.accept().await.is_ok() {} }).await;
        }
    };
    check(&url, dropouts).await;
}

async fn check_folder() {
    let root = tempfile::tempdir().unwrap();
    let path = |name| root.path().join(name);
    let point_at = |target| {
        symlink(path(target), path("next")).unwrap();
        fs::rename(path("next"), path("store")).unwrap();
    };
    fs::create_dir(path("folder")).unwrap();
    // A missing folder would read as an empty one, while every path through a file is an error.
    fs::write(path("file"), "").unwrap();
    point_at("folder");
    let dropouts = async {
        loop {
            sleep(SECOND * 9).await;
            point_at("file");
            sleep(SECOND).await;
            point_at("folder");
        }
    };
    check(path("store").to_str().unwrap(), dropouts).await;
}

/// All at once, since they mostly wait.
#[tokio::test]
async fn the_lease_has_one_live_holder_on_every_store() {
    let (redis, postgres) = tokio::join!(Redis::start(""), Postgres::start(""));
    let (redis_url, postgres_url) = (redis.url(), postgres.url());
    tokio::join!(
        check_folder(),
        check_server(&redis_url, redis.port),
        check_server(&postgres_url, postgres.port),
    );
}
