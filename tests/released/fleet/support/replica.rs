//! A manager of any build, behind one interface.

use std::time::{Duration, SystemTime};

use futures_util::future::BoxFuture;
use http::{Request, Response, StatusCode};
use tower::{BoxError, Layer, ServiceExt, util::BoxCloneSyncService};

use super::{HOUR, PATIENCE, Storage, logs};

/// Requests a day: enough that no scenario is rate-limited.
pub const QUOTA: u32 = 100_000;

pub type Endpoint = BoxCloneSyncService<Request<String>, Response<String>, BoxError>;

#[derive(Clone, Copy, Debug)]
pub enum Build {
    V0_1_0,
    V0_1_1,
    /// A later release, which went out under the same number.
    V0_1_1Late,
    Today,
}

pub struct Settings<'a> {
    pub base_url: &'a str,
    pub token_url: &'a str,
    pub secret: &'a str,
    pub storage: &'a Storage,
    /// Takes the place of the built-in transport.
    pub endpoint: Option<Endpoint>,
    /// How many token requests are allowed in an hour or a day.
    pub quota: (u32, Duration),
}

#[derive(Clone)]
pub enum Replica {
    V0_1_0(v0_1_0::TokenManager),
    V0_1_1(v0_1_1::TokenManager),
    V0_1_1Late(v0_1_1_late::TokenManager),
    Today(today::TokenManager),
}

/// What a build reads from the record.
#[derive(Debug, PartialEq)]
pub struct Stored {
    pub quota_used: u64,
    pub expires_at: Option<SystemTime>,
    pub error_status: Option<StatusCode>,
}

macro_rules! manager {
    ($build:ident, $settings:ident) => {{
        let mut builder = $build::TokenManager::builder($settings.base_url, $settings.secret)
            .name(stringify!($build))
            .token_url($settings.token_url)
            .quota(match $settings.quota {
                (limit, HOUR) => $build::Quota::per_hour(limit),
                (limit, _) => $build::Quota::per_day(limit),
            })
            .max_wait(PATIENCE);
        if let Some(endpoint) = $settings.endpoint {
            builder = builder.transport($build::Transport::from_service(endpoint));
        }
        let builder = match $settings.storage {
            Storage::Folder(folder) => builder.store($build::store::FolderStore::new(folder)),
            Storage::Redis { url, .. } => {
                builder.store($build::store::RedisStore::new(url).unwrap())
            }
            Storage::Memory(model) => {
                let clock = model.clone();
                builder.store(model.clone()).wall_clock(move || clock.now())
            }
        };
        builder.build().unwrap()
    }};
}

macro_rules! with_manager {
    ($replica:ident, $tokens:ident => $body:expr) => {
        match $replica {
            Replica::V0_1_0($tokens) => $body,
            Replica::V0_1_1($tokens) => $body,
            Replica::V0_1_1Late($tokens) => $body,
            Replica::Today($tokens) => $body,
        }
    };
}

impl Replica {
    pub fn new(build: Build, settings: Settings<'_>) -> Self {
        logs::capture();
        match build {
            Build::V0_1_0 => Self::V0_1_0(manager!(v0_1_0, settings)),
            Build::V0_1_1 => Self::V0_1_1(manager!(v0_1_1, settings)),
            Build::V0_1_1Late => Self::V0_1_1Late(manager!(v0_1_1_late, settings)),
            Build::Today => Self::Today(manager!(today, settings)),
        }
    }

    pub async fn token(&self) -> Result<String, BoxError> {
        with_manager!(self, tokens => Ok(tokens.token().await?.expose().to_owned()))
    }

    pub async fn settled_token(&self) -> Result<String, BoxError> {
        with_manager!(self, tokens => Ok(tokens.settled_token().await?.expose().to_owned()))
    }

    pub async fn rotate(&self) -> Result<String, BoxError> {
        with_manager!(self, tokens => Ok(tokens.rotate().await?.expose().to_owned()))
    }

    pub async fn stored(&self) -> Stored {
        with_manager!(self, tokens => {
            let status = tokens.stored_status().await.unwrap();
            Stored {
                quota_used: status.quota_used().into(),
                expires_at: status.expires_at(),
                error_status: status.last_error().and_then(|error| error.status()),
            }
        })
    }

    /// Sends a request for `path` through this build's layer to `api`.
    pub async fn call(&self, api: Endpoint, path: &str) -> Result<StatusCode, BoxError> {
        let request = Request::get(path).body(String::new())?;
        macro_rules! through {
            ($build:ident, $tokens:ident) => {
                $build::ClearAuthLayer::new($tokens.clone()).layer(api).oneshot(request).await?
            };
        }
        let response = match self {
            Self::V0_1_0(tokens) => through!(v0_1_0, tokens),
            Self::V0_1_1(tokens) => through!(v0_1_1, tokens),
            Self::V0_1_1Late(tokens) => through!(v0_1_1_late, tokens),
            Self::Today(tokens) => through!(today, tokens),
        };
        Ok(response.status())
    }

    /// A function that makes one business call through this build's client.
    pub fn caller(&self) -> Box<dyn Fn() -> BoxFuture<'static, StatusCode> + Send> {
        let request = || Request::get("/integration/v1/config/get").body(String::new()).unwrap();
        with_manager!(self, tokens => {
            let client = tokens.client().unwrap();
            Box::new(move || {
                let response = client.send(request());
                Box::pin(async { response.await.unwrap().status() })
            })
        })
    }
}
