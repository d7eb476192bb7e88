//! A thousand and ten thousand workspaces that all ask at once, as after a deploy, on each store.
//!
//! The token endpoint is in process and takes 50 ms. Redis and PostgreSQL are real, on loopback.
//! Arguments pick stores by name. Run it under `ulimit -n 1024`.

#![allow(dead_code, reason = "it uses part of the tests' helpers")]

#[path = "../tests/fleet/port.rs"]
mod port;
#[path = "../tests/fleet/postgres_server.rs"]
mod postgres_server;
#[path = "../tests/fleet/redis_server.rs"]
mod redis_server;

use std::{
    convert::Infallible,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use clear_auth::{
    TokenManager, Transport,
    store::{self, OpenedStore, Snapshot, Store},
};
use http::{Request, Response};
use tokio::{task::JoinSet, time::sleep};
use tower::{BoxError, service_fn};

/// Idle managers have settled on their interval between reads by then.
const SETTLE: Duration = Duration::from_secs(15);
/// As long as the longest interval between reads.
const IDLE: Duration = Duration::from_secs(60);

#[derive(Default)]
struct Counts {
    requests: AtomicU64,
    open: AtomicU64,
    most_open: AtomicU64,
    reads: AtomicU64,
}

struct Counted(OpenedStore, Arc<Counts>);

impl Store for Counted {
    async fn load(&self, key: &str) -> Result<Snapshot, BoxError> {
        self.1.reads.fetch_add(1, Relaxed);
        self.0.load(key).await
    }

    async fn swap(&self, key: &str, old: Option<&[u8]>, new: &[u8]) -> Result<bool, BoxError> {
        self.0.swap(key, old, new).await
    }
}

fn endpoint(counts: Arc<Counts>) -> Transport {
    Transport::from_service(service_fn(move |_: Request<String>| {
        let counts = counts.clone();
        async move {
            let number = counts.requests.fetch_add(1, Relaxed);
            counts.most_open.fetch_max(counts.open.fetch_add(1, Relaxed) + 1, Relaxed);
            sleep(Duration::from_millis(50)).await;
            counts.open.fetch_sub(1, Relaxed);
            let reply = format!(r#"{{"access_token": "{number:0103}", "valid_till": null}}"#);
            Ok::<_, Infallible>(Response::new(reply))
        }
    }))
}

/// Returns the managers that got a token.
async fn ask_at_once(store: impl Store, transport: &Transport, count: usize) -> Vec<TokenManager> {
    let (store, mut calls) = (Arc::new(store), JoinSet::new());
    for workspace in 0..count {
        let builder =
            TokenManager::builder("https://clear.test", format!("{count}-{workspace:084}"));
        let tokens = builder.transport(transport.clone()).store(store.clone()).build().unwrap();
        calls.spawn(async move { tokens.token().await.map(|_| tokens) });
    }
    calls.join_all().await.into_iter().flatten().collect()
}

async fn measure(name: &str, location: &str, count: usize) {
    let (store, counts) = (store::open(location).unwrap(), Arc::new(Counts::default()));
    let transport = endpoint(counts.clone());

    let start = Instant::now();
    let failures = count - ask_at_once(store.clone(), &transport, count).await.len();
    let (time, requests) = (start.elapsed().as_secs_f64(), counts.requests.load(Relaxed));
    let most_open = counts.most_open.load(Relaxed);

    // Managers of their own, because a wrapper hides from them what kind of store it is.
    let _idle = ask_at_once(Counted(store, counts.clone()), &transport, count).await;
    sleep(SETTLE).await;
    counts.reads.store(0, Relaxed);
    sleep(IDLE).await;
    let reads = counts.reads.load(Relaxed) as f64 / IDLE.as_secs_f64();
    println!(
        "| {name} | {count} | {time:.2} s | {failures} | {requests} | {most_open} | {reads:.0} |"
    );
}

#[tokio::main]
async fn main() {
    let picked = Vec::from_iter(std::env::args().skip(1).filter(|word| !word.starts_with('-')));
    println!(
        "| Store | Workspaces | Time | Failures | Token requests | Open at once | Idle reads a second |"
    );
    println!("|---|---|---|---|---|---|---|");
    for count in [1_000, 10_000] {
        let folder = tempfile::tempdir().unwrap();
        let redis = redis_server::Redis::start("").await;
        let postgres = postgres_server::Postgres::start("").await;
        let stores = [
            ("memory", String::new()),
            ("folder", folder.path().display().to_string()),
            ("redis", redis.url()),
            ("postgres", postgres.url()),
        ];
        for (name, location) in stores {
            if picked.is_empty() || picked.iter().any(|word| word == name) {
                measure(name, &location, count).await;
            }
        }
    }
}
