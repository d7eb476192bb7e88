//! A token endpoint and a store for both builds, in memory and on Tokio's paused clock.

use std::{
    collections::HashMap,
    future::pending,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use http::{Response, header::DATE};
use serde_json::json;
use tokio::time::{Instant, sleep};
use tower::{BoxError, service_fn};

use super::{Build, Endpoint, Replica, SECOND, Settings, Storage};

#[derive(Clone)]
pub struct Model {
    start: Instant,
    values: Arc<Mutex<HashMap<String, Vec<u8>>>>,
    token_requests: Arc<AtomicU64>,
    /// Whether the replica that has this handle is cut off from the store.
    cut_off: Arc<AtomicBool>,
}

impl Model {
    /// Starts at midnight UTC. Tokens last an hour.
    pub fn new() -> Self {
        Self {
            start: Instant::now(),
            values: Arc::default(),
            token_requests: Arc::default(),
            cut_off: Arc::default(),
        }
    }

    pub fn now(&self) -> SystemTime {
        UNIX_EPOCH + SECOND * 86_400 * 20_000 + self.start.elapsed()
    }

    pub fn token_requests(&self) -> u64 {
        self.token_requests.load(Relaxed)
    }

    /// A replica whose token requests are answered after `delay`.
    pub fn replica(&self, build: Build, delay: Duration) -> Replica {
        let model = self.clone();
        self.replica_with(build, Endpoint::new(service_fn(move |_| model.clone().grant(delay))))
    }

    /// A replica that is never heard from again once it has sent a token request.
    pub fn dying_replica(&self, build: Build) -> Replica {
        let own = Self { cut_off: Arc::default(), ..self.clone() };
        let model = own.clone();
        let endpoint = service_fn(move |_| {
            model.cut_off.store(true, Relaxed);
            model.clone().grant(Duration::ZERO)
        });
        own.replica_with(build, Endpoint::new(endpoint))
    }

    fn replica_with(&self, build: Build, endpoint: Endpoint) -> Replica {
        let settings = Settings {
            base_url: "https://clear.test",
            token_url: "https://clear.test/token",
            secret: "the-secret-of-the-model",
            storage: &Storage::Memory(self.clone()),
            endpoint: Some(endpoint),
        };
        Replica::new(build, settings)
    }

    async fn grant(self, delay: Duration) -> Result<Response<String>, BoxError> {
        let token = format!("token-{}", self.token_requests.fetch_add(1, Relaxed) + 1);
        let expiry = jiff::Timestamp::try_from(self.now() + SECOND * 3600)?;
        let body = json!({"access_token": token, "valid_till": expiry.to_string()});
        sleep(delay).await;
        self.hang_if_cut_off().await;
        let date = httpdate::fmt_http_date(self.now());
        Ok(Response::builder().header(DATE, date).body(body.to_string())?)
    }

    async fn hang_if_cut_off(&self) {
        if self.cut_off.load(Relaxed) {
            pending().await
        }
    }
}

macro_rules! impl_store {
    ($build:ident) => {
        impl $build::store::Store for Model {
            async fn load(&self, key: &str) -> Result<$build::store::Snapshot, BoxError> {
                self.hang_if_cut_off().await;
                let value = self.values.lock().unwrap().get(key).cloned();
                Ok($build::store::Snapshot::new(value).with_time(self.now()))
            }

            async fn swap(
                &self,
                key: &str,
                old: Option<&[u8]>,
                new: &[u8],
            ) -> Result<bool, BoxError> {
                self.hang_if_cut_off().await;
                let mut values = self.values.lock().unwrap();
                let unchanged = values.get(key).map(Vec::as_slice) == old;
                if unchanged {
                    values.insert(key.into(), new.into());
                }
                Ok(unchanged)
            }
        }
    };
}

impl_store!(released);
impl_store!(today);
