//! The reqwest middleware: puts the token on a request, and retries once on 401.
//!
//! reqwest-middleware has its own request type and is not built on Tower, so it cannot use the
//! [layer](crate::layer). This module takes the same steps and makes the same calls to the manager.
//! [`call`] sends the first try and the retry, [`saved_request`] keeps the copy for the retry, and
//! [`deadline`] makes a request's time-out cover its waits for a token.

mod call;
mod deadline;
mod saved_request;

use std::borrow::Cow;

use http::Extensions;
use reqwest::Request;
use reqwest_middleware::{Middleware, Next};

use self::{
    call::{Call, ResponseFuture},
    deadline::Deadline,
    saved_request::ReplayOptions,
};
use crate::{
    layer::{Delivery, replay},
    manager::TokenManager,
};

/// Does for reqwest-middleware what [`ClearAuthLayer`](crate::ClearAuthLayer) does for Tower.
///
/// Streamed and multipart bodies are recorded as they are sent, up to 16 MiB. Its errors are
/// [`reqwest_middleware::Error::Middleware`], and downcast to [`Error`]. A 401 that is passed on
/// has the reason in its extensions, also as an [`Error`]. [`Error::find`] finds one under
/// reqwest-retry's errors too.
///
/// A request's own `timeout` covers its waits for a token and both its tries. A middleware cannot
/// see the client's `timeout`, which therefore limits each try alone.
///
/// Add it after any middleware that changes a request's URL, or the change is mistaken for a redirect.
/// Add it after any that retries too, or a [`Delivery`] cannot see each try.
///
/// **Build the client with [`redirect::reqwest`](crate::redirect::reqwest).** reqwest's default
/// policy would take the token along to another origin, and can hide that a request was accepted
/// before a later hop got a 401.
///
/// [`Error`]: crate::Error
/// [`Error::find`]: crate::Error::find
///
/// # Example
///
/// ```
/// use clear_auth::{ClearAuthMiddleware, redirect};
///
/// # #[tokio::main] async fn main() -> Result<(), tower::BoxError> {
/// # let clear = clear_auth::testing::FakeClear::start().await?;
/// # let tokens = clear_auth::TokenManager::builder(clear.url(), clear.secret()).build()?;
/// let url = tokens.url("/integration/v1/config/get");
/// let client = reqwest::Client::builder().redirect(redirect::reqwest()).build()?;
/// let client = reqwest_middleware::ClientBuilder::new(client)
///     .with(ClearAuthMiddleware::new(tokens))
///     .build();
///
/// assert_eq!(client.get(url).send().await?.status(), 200);
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct ClearAuthMiddleware {
    tokens: Option<TokenManager>,
    replay: ReplayOptions,
}

impl ClearAuthMiddleware {
    /// For one workspace. A request that names another [`TokenManager`] is an error.
    pub fn new(tokens: TokenManager) -> Self {
        Self { tokens: Some(tokens), ..Self::per_request() }
    }

    /// For many workspaces. Each request names its [`TokenManager`] through
    /// [`with_extension`](reqwest_middleware::RequestBuilder::with_extension), and a request without
    /// a manager is an error.
    pub fn per_request() -> Self {
        Self {
            tokens: None,
            replay: ReplayOptions { limit: replay::DEFAULT_LIMIT, extensions: true },
        }
    }

    /// Sets how many bytes of each streamed body are kept for a retry.
    #[must_use]
    pub fn replay_limit(mut self, bytes: usize) -> Self {
        self.replay.limit = bytes;
        self
    }

    /// Sets whether a retry keeps the extensions of a request that was made from an
    /// [`http::Request`]. It does by default. `false` saves three allocations on every request.
    ///
    /// reqwest does not send them, so they matter only to a later middleware that converts the
    /// request back. The timeout, a [`Delivery`] and reqwest-middleware's own extensions always count.
    #[must_use]
    pub fn replay_extensions(mut self, keep: bool) -> Self {
        self.replay.extensions = keep;
        self
    }
}

// This is the signature that `#[async_trait]` expands to. The macro is not used because its future
// would have room for the request twice, and would be allocated even for a request that gets no token.
impl Middleware for ClearAuthMiddleware {
    fn handle<'own, 'extensions, 'next, 'call>(
        &'own self,
        mut request: Request,
        extensions: &'extensions mut Extensions,
        next: Next<'next>,
    ) -> ResponseFuture<'call>
    where
        'own: 'call,
        'extensions: 'call,
        'next: 'call,
    {
        // Most requests have no extensions, so they name no manager and can borrow ours.
        let tokens = match &self.tokens {
            Some(own) if extensions.is_empty() => Cow::Borrowed(own),
            own => match TokenManager::for_request(extensions, own.as_ref()) {
                Ok(named) => Cow::Owned(named),
                Err(error) => return call::failed(error),
            },
        };
        let deliveries = [extensions.get().cloned(), saved_request::delivery_within(&mut request)];
        // A request to another origin or to an excluded path must not see the token.
        let (scope, url) = (tokens.scope(), request.url());
        let header = scope.header(url.path());
        if header.is_none() || !scope.covers(url.scheme(), url.authority()) {
            // Its outcome is not looked at, so its try stays counted.
            deliveries.iter().flatten().map(Delivery::count_try).for_each(drop);
            return next.run(request, extensions);
        }
        let (deadline, replay) = (Deadline::of(&request), self.replay);
        Call { tokens, deadline, replay, deliveries, extensions, next }.start(request, header)
    }
}
