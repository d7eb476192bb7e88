//! The Tower layer: puts the token on a request, and retries once on 401.
//!
//! `service` starts a request and saves a copy of it, and `future` sees it through. A request that
//! finds a token ready and is accepted needs nothing more. `wait` is for one that must wait for a
//! token, and `redirected` for one that the inner service took elsewhere.

mod buffer;
mod call;
mod future;
mod mode;
#[cfg(any(feature = "reqwest", feature = "tower-http"))]
pub mod redirect;
mod redirected;
pub(crate) mod replay;
mod saved;
mod service;
mod target;
mod wait;

use tower::Layer;

#[cfg(feature = "reqwest")]
pub(crate) use self::buffer::Buffer;
#[cfg(any(feature = "reqwest", feature = "tower-http"))]
pub(crate) use self::redirected::Trail;
pub use self::{
    mode::{Cloning, Streaming},
    service::ClearAuth,
};
use crate::manager::TokenManager;

/// Puts the current token on requests to Clear, and retries once on 401.
///
/// - The token goes only to the base URL's origin and to [allowed](crate::Builder::allow_origin)
///   ones. Other requests pass untouched. A URI with only a path goes to the base URL's origin.
/// - A 401 that is passed on has the reason in its extensions, as an [`Error`](crate::Error).
/// - Errors are a [`BoxError`](tower::BoxError) that downcasts to [`Error`](crate::Error) or to the
///   inner service's error.
/// - A service that follows redirects needs a safe policy, from the `redirect` module.
///
/// # Example
///
/// ```
/// use bytes::Bytes;
/// use clear_auth::{ClearAuthLayer, TokenManager};
/// use http_body_util::Full;
/// use hyper_util::{client::legacy::Client, rt::TokioExecutor};
/// use tower::{ServiceBuilder, ServiceExt};
///
/// # #[tokio::main] async fn main() -> Result<(), tower::BoxError> {
/// # let clear = clear_auth::testing::FakeClear::start().await?;
/// # let tokens = TokenManager::builder(clear.url(), clear.secret()).build()?;
/// # let connector = hyper_util::client::legacy::connect::HttpConnector::new();
/// let client = ServiceBuilder::new()
///     .layer(ClearAuthLayer::new(tokens))
///     .service(Client::builder(TokioExecutor::new()).build(connector));
///
/// let request = http::Request::get("/integration/v1/config/get").body(Full::<Bytes>::default())?;
/// assert_eq!(client.oneshot(request).await?.status(), 200);
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct ClearAuthLayer<M = Cloning> {
    tokens: Option<TokenManager>,
    mode: M,
}

impl ClearAuthLayer {
    /// A layer for request bodies that are `Clone`.
    ///
    /// It serves one workspace. A request that names another [`TokenManager`] is an error.
    pub fn new(tokens: TokenManager) -> Self {
        Self { tokens: Some(tokens), mode: Cloning }
    }

    /// A layer for many workspaces. Each request has its [`TokenManager`] in its extensions, and
    /// one that has none is an error.
    ///
    /// A request that waits for its token holds none of the inner service's capacity, so one
    /// workspace's fault does not delay another.
    pub fn per_request() -> Self {
        Self { tokens: None, mode: Cloning }
    }

    /// Accepts any request body, by recording up to 16 MiB of it as it is sent.
    ///
    /// The inner service gets a [`ReplayBody`](crate::ReplayBody). If a 401 comes after more than
    /// that was sent, the token is renewed and the caller gets the 401. A body that is in memory
    /// already, such as a `Full<Bytes>`, is not copied and is retried at any size.
    pub fn streaming(self) -> ClearAuthLayer<Streaming> {
        ClearAuthLayer { tokens: self.tokens, mode: Streaming { limit: replay::DEFAULT_LIMIT } }
    }
}

impl ClearAuthLayer<Streaming> {
    /// Sets how many bytes of each streamed body are kept for a retry.
    #[must_use]
    pub fn replay_limit(mut self, bytes: usize) -> Self {
        self.mode.limit = bytes;
        self
    }
}

impl<S, M: Clone> Layer<S> for ClearAuthLayer<M> {
    type Service = ClearAuth<S, M>;

    fn layer(&self, inner: S) -> Self::Service {
        ClearAuth::new(inner, self.tokens.clone(), self.mode.clone())
    }
}
