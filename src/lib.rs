//! Keeps a live access token on requests to Clear's (ClearTax's) business APIs.
//!
//! Each new token revokes the last, and a secret gets 288 token requests a day. A [`TokenManager`]
//! refreshes the token in the background and never exceeds that quota. These put it on requests,
//! and retry once on 401:
//!
//! | For | Use |
//! |---|---|
//! | a first try | [`TokenManager::client`] |
//! | hyper, axum or any Tower service | [`ClearAuthLayer`] |
//! | reqwest-middleware | `ClearAuthMiddleware`, with the `reqwest` feature |
//!
//! **Two processes with one secret revoke each other's token**, unless they share a [`store`].
//!
//! The crate has not been tried against a live Clear server. It needs a Tokio runtime with its I/O
//! and time drivers on.
//!
//! # Example
//!
//! ```no_run
//! # #[tokio::main] async fn main() -> Result<(), tower::BoxError> {
//! // Reads CLEAR_BASE_URL and CLEAR_CLIENT_SECRET.
//! let client = clear_auth::TokenManager::from_env()?.client()?;
//!
//! let request = http::Request::get("/integration/v1/config/get").body(String::new())?;
//! println!("{}", client.send(request).await?.status());
//! # Ok(()) }
//! ```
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
//! rustls picks no provider by itself when two are on. So an app that uses rustls with its default
//! features needs `default-features = false, features = ["aws-lc-rs"]` for this crate.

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
mod limits;
mod manager;
#[cfg(feature = "reqwest")]
mod middleware;
mod net;
mod policy;
mod settings;
mod telemetry;
mod util;

#[cfg(any(feature = "reqwest", feature = "tower-http"))]
pub use self::layer::redirect;
#[cfg(feature = "reqwest")]
pub use self::middleware::ClearAuthMiddleware;
#[cfg(feature = "rustls-no-provider")]
pub use self::net::TransportBuilder;
pub use self::{
    api::{hosts, secret::Secret},
    client::{Client, ClientBuilder, ClientError, ResponseBody},
    error::{Error, ErrorDetail, ErrorKind},
    layer::{ClearAuth, ClearAuthLayer, Cloning, ResponseFuture, Streaming, replay::ReplayBody},
    manager::{
        TokenManager,
        shared::{State, Status, StoreOutage, Token},
    },
    net::Transport,
    policy::quota::Quota,
    settings::{Builder, Settings},
};

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;
