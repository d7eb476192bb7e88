//! A fake Clear on loopback, and the replicas that share its secret.

use std::time::{Duration, UNIX_EPOCH};

use http::{Request, Response};
use http_body_util::BodyExt;
use hyper_util::{client::legacy::Client, rt::TokioExecutor};
use tower::service_fn;
use v0_1_0::{Quota, testing::FakeClear};

use super::{Build, DAY, Endpoint, Replica, Settings, Storage, replica::QUOTA};

const TOKEN_PATH: &str = "/integration/v1/authz/token";

pub struct Fleet<'a> {
    pub clear: FakeClear,
    /// Where the built-in transport looks for the token endpoint. It is part of the record's name.
    pub token_origin: String,
    storage: &'a Storage,
}

impl<'a> Fleet<'a> {
    /// Each has a secret of its own, so many can use one store.
    pub async fn start(storage: &'a Storage) -> Self {
        avoid_midnight().await;
        let clear = FakeClear::start().await.unwrap();
        clear.set_quota(Quota::per_day(QUOTA));
        Self { token_origin: clear.url().to_owned(), clear, storage }
    }

    pub fn token_requests(&self) -> u64 {
        self.clear.counts().token_requests
    }

    /// A replica that reaches Clear, even if the token origin leads nowhere.
    pub fn replica(&self, build: Build) -> Replica {
        let detour = (self.token_origin != self.clear.url()).then(|| self.detour());
        self.replica_with(build, detour)
    }

    pub fn replica_with(&self, build: Build, endpoint: Option<Endpoint>) -> Replica {
        let settings = Settings {
            base_url: self.clear.url(),
            token_url: &format!("{}{TOKEN_PATH}", self.token_origin),
            secret: self.clear.secret(),
            storage: self.storage,
            endpoint,
            quota: (QUOTA, DAY),
        };
        Replica::new(build, settings)
    }

    fn detour(&self) -> Endpoint {
        let client = Client::builder(TokioExecutor::new()).build_http();
        let url = format!("{}{TOKEN_PATH}", self.clear.url());
        Endpoint::new(service_fn(move |mut request: Request<String>| {
            *request.uri_mut() = url.parse().unwrap();
            let response = client.request(request);
            async {
                let (head, body) = response.await?.into_parts();
                let body = String::from_utf8(body.collect().await?.to_bytes().into())?;
                Ok(Response::from_parts(head, body))
            }
        }))
    }
}

/// The count starts again at midnight UTC, which would look like its loss.
async fn avoid_midnight() {
    let seconds_left = 86_400 - UNIX_EPOCH.elapsed().unwrap().as_secs() % 86_400;
    if seconds_left < 300 {
        tokio::time::sleep(Duration::from_secs(seconds_left + 2)).await;
    }
}
