//! A manager of either build, behind one interface.

use std::time::SystemTime;

use futures_util::future::BoxFuture;
use http::{Request, Response, StatusCode};
use tower::{BoxError, util::BoxCloneSyncService};

use super::{PATIENCE, Storage, logs};

/// Requests a day: enough that no scenario is paced.
pub const QUOTA: u32 = 100_000;

pub type Endpoint = BoxCloneSyncService<Request<String>, Response<String>, BoxError>;

#[derive(Clone, Copy, Debug)]
pub enum Build {
    Released,
    Today,
}

pub struct Settings<'a> {
    pub base_url: &'a str,
    pub token_url: &'a str,
    pub secret: &'a str,
    pub storage: &'a Storage,
    /// Takes the place of the built-in transport.
    pub endpoint: Option<Endpoint>,
}

#[derive(Clone)]
pub enum Replica {
    Released(released::TokenManager),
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
            .quota($build::Quota::per_day(QUOTA))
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

macro_rules! either {
    ($replica:ident, $tokens:ident => $body:expr) => {
        match $replica {
            Replica::Released($tokens) => $body,
            Replica::Today($tokens) => $body,
        }
    };
}

impl Replica {
    pub fn new(build: Build, settings: Settings<'_>) -> Self {
        logs::capture();
        match build {
            Build::Released => Self::Released(manager!(released, settings)),
            Build::Today => Self::Today(manager!(today, settings)),
        }
    }

    pub async fn token(&self) -> Result<String, BoxError> {
        either!(self, tokens => Ok(tokens.token().await?.expose().to_owned()))
    }

    pub async fn settled_token(&self) -> Result<String, BoxError> {
        either!(self, tokens => Ok(tokens.settled_token().await?.expose().to_owned()))
    }

    pub async fn rotate(&self) -> Result<String, BoxError> {
        either!(self, tokens => Ok(tokens.rotate().await?.expose().to_owned()))
    }

    pub async fn stored(&self) -> Stored {
        either!(self, tokens => {
            let status = tokens.stored_status().await.unwrap();
            Stored {
                quota_used: status.quota_used().into(),
                expires_at: status.expires_at(),
                error_status: status.last_error().and_then(|error| error.status()),
            }
        })
    }

    /// A function that makes one business call through this build's client.
    pub fn caller(&self) -> Box<dyn Fn() -> BoxFuture<'static, StatusCode> + Send> {
        let request = || Request::get("/integration/v1/config/get").body(String::new()).unwrap();
        either!(self, tokens => {
            let client = tokens.client().unwrap();
            Box::new(move || {
                let response = client.send(request());
                Box::pin(async { response.await.unwrap().status() })
            })
        })
    }
}
