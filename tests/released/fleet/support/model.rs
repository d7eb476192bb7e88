//! Clear and a store for all builds, in memory and on Tokio's paused clock.

use std::{
    collections::HashMap,
    future::{pending, ready},
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use http::{Request, Response, header::DATE};
use serde_json::json;
use tokio::time::{Instant, sleep};
use tower::{BoxError, service_fn};

use super::{Build, DAY, Endpoint, Replica, SECOND, Settings, Storage, replica::QUOTA};

#[derive(Clone)]
pub struct Model {
    start: Instant,
    values: Arc<Mutex<HashMap<String, Vec<u8>>>>,
    clear: Arc<Mutex<Clear>>,
    quota: (u32, Duration),
    /// Whether the replica that has this handle is cut off from the store.
    cut_off: Arc<AtomicBool>,
}

#[derive(Default)]
struct Clear {
    /// When each token request arrived.
    requests: Vec<Instant>,
    live_token: Option<String>,
    trouble: Option<Trouble>,
}

/// What goes wrong with token requests.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Trouble {
    ServerError,
    LostReply,
    IpNotAllowed,
}

impl Model {
    /// Starts at midnight UTC. Tokens last an hour.
    pub fn new() -> Self {
        Self {
            start: Instant::now(),
            values: Arc::default(),
            clear: Arc::default(),
            quota: (QUOTA, DAY),
            cut_off: Arc::default(),
        }
    }

    pub fn now(&self) -> SystemTime {
        UNIX_EPOCH + SECOND * 86_400 * 20_000 + self.start.elapsed()
    }

    pub fn token_requests(&self) -> u64 {
        self.request_times().len() as u64
    }

    pub fn request_times(&self) -> Vec<Instant> {
        self.clear.lock().unwrap().requests.clone()
    }

    /// Sets the quota that replicas are given. The model does not enforce it.
    pub fn with_quota(self, limit: u32, window: Duration) -> Self {
        Self { quota: (limit, window), ..self }
    }

    pub fn set_trouble(&self, trouble: Option<Trouble>) {
        self.clear.lock().unwrap().trouble = trouble;
    }

    pub fn revoke(&self) {
        self.clear.lock().unwrap().live_token = None;
    }

    /// The business API. `/refuses` always answers 401, and any other path checks the token.
    pub fn api(&self) -> Endpoint {
        let clear = self.clear.clone();
        Endpoint::new(service_fn(move |request: Request<String>| {
            let sent = request.headers()["x-cleartax-auth-token"].to_str().ok();
            let is_live = clear.lock().unwrap().live_token.as_deref() == sent;
            let status = if is_live && request.uri().path() != "/refuses" { 200 } else { 401 };
            ready(Response::builder().status(status).body(String::new()).map_err(Into::into))
        }))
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
            quota: self.quota,
        };
        Replica::new(build, settings)
    }

    async fn grant(self, delay: Duration) -> Result<Response<String>, BoxError> {
        let token = {
            let mut clear = self.clear.lock().unwrap();
            clear.requests.push(Instant::now());
            let token = format!("token-{}", clear.requests.len());
            match clear.trouble {
                Some(Trouble::ServerError) => return error(500, "INTERNAL"),
                Some(Trouble::IpNotAllowed) => return error(401, "CLI-SEC-003"),
                Some(Trouble::LostReply) => {
                    clear.live_token = Some(token);
                    return Err("the connection was reset".into());
                }
                None => clear.live_token.insert(token).clone(),
            }
        };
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

fn error(status: u16, code: &str) -> Result<Response<String>, BoxError> {
    let body = json!({"errors": [{"error_code": code}]});
    Ok(Response::builder().status(status).body(body.to_string())?)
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

impl_store!(v0_1_0);
impl_store!(v0_1_1);
impl_store!(v0_1_1_late);
impl_store!(today);
