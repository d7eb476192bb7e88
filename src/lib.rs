//! A Tower layer that keeps a live access token on requests to Clear's (ClearTax's) APIs.
//!
//! Each new token revokes the last one, and a secret gets only 288 token requests a day. A
//! [`TokenManager`] holds the token, refreshes it in the background and rations those requests.
//! [`ClearAuthLayer`] puts the token on each request to Clear, and retries once on 401.
//!
//! # Example
//!
//! ```
//! use clear_auth::{ClearAuthLayer, TokenManager};
//! use tower::{ServiceBuilder, ServiceExt};
//!
//! # #[tokio::main] async fn main() -> Result<(), tower::BoxError> {
//! # let clear = clear_auth::testing::FakeClear::start().await?;
//! # let (base_url, client_secret) = (clear.url(), clear.secret());
//! # let executor = hyper_util::rt::TokioExecutor::new();
//! # let hyper_client = hyper_util::client::legacy::Client::builder(executor).build_http();
//! // Or `TokenManager::from_env()`, which reads CLEAR_BASE_URL and CLEAR_CLIENT_SECRET.
//! let tokens = TokenManager::builder(base_url, client_secret).build()?;
//!
//! let client = ServiceBuilder::new()
//!     .layer(ClearAuthLayer::new(tokens))
//!     .service(hyper_client);
//!
//! let request = http::Request::get("/integration/v1/config/get").body(String::new())?;
//! assert_eq!(client.oneshot(request).await?.status(), 200);
//! # Ok(()) }
//! ```
//!
//! | If you have | Use |
//! |---|---|
//! | hyper, or any other Tower service | [`ClearAuthLayer`] |
//! | reqwest | `ClearAuthMiddleware`, with the `reqwest` feature |
//! | no HTTP client yet | [`TokenManager::client`], which is hyper under the layer |
//! | many customers, each with a secret | [`Workspaces`], with any of those |
//!
//! Clear has no idempotency key. Before you repeat a write that failed, ask its [`Delivery`].
//!
//! # Before you deploy
//!
//! **Give every process that uses a secret the same [`store`].** The store holds the token and the
//! count of token requests, and the manager stays within the quota for the requests counted there.
//! The default store is memory. With it, two processes revoke each other's token, and every restart
//! forgets the count, so a crash loop can use up the quota. Requests that another system makes with
//! the secret are never counted.
//!
//! The crate has not been tried against a live Clear server. It needs a Tokio runtime with its I/O
//! and time drivers on.
//!
//! # Features
//!
//! | Feature | Adds |
//! |---|---|
//! | `rustls` (default) | TLS and proxies for the built-in clients, with rustls's ring provider |
//! | `aws-lc-rs` | the same with rustls's default provider, aws-lc-rs |
//! | `rustls-no-provider` | the same with whichever provider the app installs |
//! | `reqwest` | `ClearAuthMiddleware`, `redirect::reqwest` and `Transport::from_reqwest` |
//! | `tower-http` | `redirect::tower_http` |
//! | `redis` | `store::RedisStore` |
//! | `postgres` | `store::PostgresStore` |
//! | `metrics` | counters and gauges, through the `metrics` crate |
//! | `testing` | a fake Clear, and a conformance check for stores |
//! | `cli` | the `clear-auth` command, with the gateway |
//!
//! rustls's `ClientConfig::builder()` panics when two providers are on. So an app that uses rustls with
//! its default features needs `default-features = false, features = ["aws-lc-rs"]` for this crate.

#![forbid(unsafe_code)]
#![warn(missing_docs)]
#![cfg_attr(docsrs, feature(doc_cfg))]

pub mod store;
#[cfg(feature = "testing")]
pub mod testing;

mod api;
mod client;
mod error;
mod fleet;
mod layer;
mod manager;
#[cfg(feature = "reqwest")]
mod middleware;
mod net;
mod policy;
mod settings;
mod telemetry;
mod util;
mod workspaces;

#[cfg(any(feature = "reqwest", feature = "tower-http"))]
pub use self::layer::redirect;
#[cfg(feature = "reqwest")]
pub use self::middleware::ClearAuthMiddleware;
#[cfg(feature = "rustls-no-provider")]
pub use self::net::TransportBuilder;
pub use self::{
    api::{hosts, secret::Secret},
    client::{Client, ClientBuilder, ClientError, ConnectionPool, ResponseBody},
    error::{Error, ErrorDetail, ErrorKind},
    layer::{
        ClearAuth, ClearAuthLayer, Cloning, Delivery, ResponseFuture, Streaming, replay::ReplayBody,
    },
    manager::{State, Status, StoreOutage, Token, TokenManager},
    net::Transport,
    policy::quota::Quota,
    settings::{Builder, Settings},
    workspaces::Workspaces,
};

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;
