//! The Tower layer: puts the token on a request, and retries once on 401.
//!
//! Clear revokes a token as soon as a newer one is issued, so any request can meet a 401 through no
//! fault of its own. A 401 means that Clear did not act on the request, so sending it again with the
//! new token is safe even for a POST.
//!
//! The layer never asks Clear for a token, and does not judge whether a token is dead. The
//! [`TokenManager`] does both. The layer only takes tokens from the manager and reports responses
//! to it:
//!
//! 1. [`service`] checks that the request goes to Clear, saves a copy of it, adds the current token
//!    and calls the inner service. If no token is ready, the request goes to [`wait`] first.
//! 2. [`future`] awaits the response, and [`retry`] reports it to the manager. Unless it is a 401,
//!    the caller gets it.
//! 3. After a 401, [`wait`] waits for a different token, and the copy is sent with that. If the
//!    manager gives no other token, or the retry is refused too, the caller gets the 401 with the
//!    reason.
//!
//! "401" stands for any status that is configured as a refusal; by default there is no other.
//!
//! The other modules make the copy. [`saved_head`] keeps the method, URI and headers, and [`mode`]
//! keeps the body, with [`replay`] for one that cannot be cloned. [`redirect_chain`] handles an inner
//! service that follows redirects, after which the copy is no longer the request that was refused.
//! [`delivery`] tells the caller whether a request may have taken effect.
//!
//! A request that finds a token ready and is accepted takes no lock, and allocates only what it
//! takes to keep its extensions and its body.

mod delivery;
mod future;
mod head_buffer;
mod mode;
#[cfg(any(feature = "reqwest", feature = "tower-http"))]
pub mod redirect;
mod redirect_chain;
pub(crate) mod replay;
mod retry;
mod saved_head;
mod service;
mod wait;

use tower::Layer;

pub(crate) use self::{delivery::CountedTry, saved_head::SavedHead};
pub use self::{
    delivery::Delivery,
    future::ResponseFuture,
    mode::{Cloning, Streaming},
    service::ClearAuth,
};
#[cfg(feature = "reqwest")]
pub(crate) use self::{head_buffer::HeadBuffer, redirect_chain::RedirectChain};
use crate::manager::TokenManager;

/// Puts the current token on requests to Clear, and retries once on 401.
///
/// - The token goes only to the base URL's origin and to [allowed](crate::Builder::allow_origin)
///   ones. Other requests pass untouched. A URI with only a path goes to the base URL's origin.
/// - A 401 that is passed on has the reason in its extensions, as an [`Error`](crate::Error).
/// - Errors are a [`BoxError`](tower::BoxError) that downcasts to [`Error`](crate::Error) or to the
///   inner service's error.
/// - A [`Delivery`] in a request's extensions says whether it may have taken effect.
/// - To follow redirects, put the redirect layer **over** this one, which means adding it first to a
///   `ServiceBuilder`. Under this layer it needs the policy from the `redirect` module. Otherwise it
///   can take the token to another origin, or hide that a request was already accepted.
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
    /// `None` if each request names its own manager.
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

    /// A layer for many workspaces. Each request must have its [`TokenManager`] in its extensions.
    /// A request without a manager is an error.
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
