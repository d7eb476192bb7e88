//! A hyper client that keeps working through a background rotation and a revocation.
//!
//! Against the real service it makes one harmless call. Its first token revokes any other, unless
//! `CLEAR_TOKEN_STORE` names the store that your apps use.

mod common;

use std::time::Duration;

use clear_auth::{ClearAuthLayer, Quota, TokenManager};
use http::Request;
use hyper_rustls::HttpsConnectorBuilder;
use hyper_util::{client::legacy::Client, rt::TokioExecutor};
use rustls::crypto::aws_lc_rs;
use tower::{BoxError, ServiceBuilder, ServiceExt};

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let fake = common::fake_unless_configured().await?;
    let tokens = match &fake {
        Some(fake) => {
            // Tokens of five seconds, and a quota that can pay for them.
            fake.set_lifetime(Some(Duration::from_secs(5)));
            fake.set_quota(Quota::per_day(100_000));
            fake.builder().build()?
        }
        None => TokenManager::from_env()?,
    };

    // `tokens.client()` gives such a client in one call, and also honours HTTPS_PROXY.
    let https = HttpsConnectorBuilder::new()
        .with_provider_and_native_roots(aws_lc_rs::default_provider())?
        .https_or_http()
        .enable_http1()
        .build();
    let client = ServiceBuilder::new()
        .layer(ClearAuthLayer::new(tokens.clone()))
        .service(Client::builder(TokioExecutor::new()).build(https));

    let call = async |label: &str| -> Result<(), BoxError> {
        let url = tokens.url("/integration/v1/config/get");
        let response = client.clone().oneshot(Request::get(url).body(String::new())?).await?;
        let (status, used) = (response.status(), tokens.status().quota_used());
        println!("{label}: {status}, token requests so far: {used}");
        if status.is_success() { Ok(()) } else { Err(format!("Clear answered {status}").into()) }
    };

    call("First call").await?;
    let Some(fake) = fake else { return Ok(()) };

    while fake.counts().tokens_issued < 2 {
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    call("After a background rotation").await?;

    fake.revoke();
    call("After a revocation, recovered by one retry").await
}
