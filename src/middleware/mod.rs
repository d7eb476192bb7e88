//! The layer's behaviour, for reqwest-middleware.

mod deadline;
mod spare;

use http::Extensions;
use reqwest::{Request, Response};
use reqwest_middleware::{Middleware, Next, Result};

use self::{deadline::Deadline, spare::Spare};
use crate::{
    error::Error,
    manager::{Authorization, TokenManager},
    replay,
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
/// Add it after any middleware that changes a request's URL, or the change passes for a redirect.
///
/// **Build the client with [`redirect::reqwest`](crate::redirect::reqwest).** reqwest's default
/// policy would take the token along to another origin.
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
    replay_limit: usize,
}

impl ClearAuthMiddleware {
    /// For one workspace. A request that names another [`TokenManager`] is an error.
    pub fn new(tokens: TokenManager) -> Self {
        Self { tokens: Some(tokens), ..Self::per_request() }
    }

    /// For many workspaces. Each request names its [`TokenManager`] through
    /// [`with_extension`](reqwest_middleware::RequestBuilder::with_extension), and one that names
    /// none is an error.
    pub fn per_request() -> Self {
        Self { tokens: None, replay_limit: replay::DEFAULT_LIMIT }
    }

    /// Sets how many bytes of each streamed body are kept for a retry.
    #[must_use]
    pub fn replay_limit(mut self, bytes: usize) -> Self {
        self.replay_limit = bytes;
        self
    }
}

#[async_trait::async_trait]
impl Middleware for ClearAuthMiddleware {
    async fn handle(
        &self,
        mut request: Request,
        extensions: &mut Extensions,
        next: Next<'_>,
    ) -> Result<Response> {
        let named;
        let tokens = match &self.tokens {
            Some(own) if extensions.is_empty() => own,
            own => {
                named = TokenManager::for_request(extensions, own.as_ref()).map_err(wrap)?;
                &named
            }
        };
        let (scope, url) = (tokens.scope(), request.url());
        let header = scope.header(url.path());
        if header.is_none() || !scope.covers(url.scheme(), url.authority()) {
            return next.run(request, extensions).await;
        }

        let deadline = Deadline::of(&request);
        let authorization = match tokens.try_authorize() {
            Some(authorization) => authorization,
            None => {
                Box::pin(deadline.wait(tokens.authorize(), &mut request)).await.map_err(wrap)?
            }
        };
        let mut spare = Spare::of(&mut request, self.replay_limit).map_err(wrap)?;
        let attempt = authorization.attach(header, request.headers_mut()).map_err(wrap)?;
        let response = spare.watch(next.clone().run(request, extensions)).await?;
        match spare.route(tokens) {
            Some(route) if tokens.on_response(attempt, route, response.status()) => {
                let renewal = tokens.renew(attempt, route);
                Box::pin(retry(tokens, renewal, deadline, response, spare, extensions, next)).await
            }
            _ => Ok(response),
        }
    }
}

async fn retry(
    tokens: &TokenManager,
    renewal: impl Future<Output = std::result::Result<Authorization, Error>>,
    deadline: Deadline,
    mut refused: Response,
    mut spare: Spare,
    extensions: &mut Extensions,
    next: Next<'_>,
) -> Result<Response> {
    spare.pause();
    let renewed = deadline.wait(renewal, &mut spare.request).await;
    let (authorization, mut request) = match renewed.and_then(|it| Ok((it, spare.rebuild()?))) {
        Ok(ready) => ready,
        Err(obstacle) => {
            refused.extensions_mut().insert(spare.trail.reason(obstacle));
            return Ok(refused);
        }
    };
    drop(refused);

    let header = tokens.scope().header(request.url().path());
    let attempt = authorization.attach(header, request.headers_mut()).map_err(wrap)?;
    let mut response = spare.watch(next.run(request, extensions)).await?;
    let route = spare.route(tokens);
    if let Some(reason) =
        route.and_then(|it| tokens.on_retry_response(attempt, it, response.status()))
    {
        response.extensions_mut().insert(reason);
    }
    Ok(response)
}

fn wrap(error: Error) -> reqwest_middleware::Error {
    reqwest_middleware::Error::middleware(error)
}
