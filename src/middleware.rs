//! The layer's behaviour, for reqwest-middleware.

use http::Extensions;
use reqwest::{Body, Request, Response, Url};
use reqwest_middleware::{Middleware, Next, Result};

use crate::{
    error::Error,
    manager::{Attempt, Authorization, Route, TokenManager},
    replay::{self, Recording},
};

/// Does for reqwest-middleware what [`ClearAuthLayer`](crate::ClearAuthLayer) does for Tower.
///
/// Streamed and multipart bodies are recorded as they are sent, up to 16 MiB. Its errors are
/// [`reqwest_middleware::Error::Middleware`], and downcast to [`Error`]. A 401 that is passed on
/// has the reason in its extensions, also as an [`Error`].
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
/// let url = format!("{}/integration/v1/config/get", tokens.base_url());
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
        let tokens = TokenManager::for_request(extensions, self.tokens.as_ref()).map_err(wrap)?;
        if !covers(&tokens, request.url()) || tokens.scope().header(request.url().path()).is_none()
        {
            return next.run(request, extensions).await;
        }
        let authorization = match tokens.try_authorize() {
            Some(authorization) => authorization,
            None => Box::pin(tokens.authorize()).await.map_err(wrap)?,
        };
        let spare = Spare::of(&mut request, self.replay_limit)?;
        let attempt = attach(&tokens, authorization, &mut request)?;
        let response = next.clone().run(request, extensions).await?;

        if !is_from_clear(&tokens, &response)
            || !tokens.on_response(attempt, route(&spare.request), response.status())
        {
            return Ok(response);
        }
        Box::pin(retry(tokens, attempt, response, spare, extensions, next)).await
    }
}

async fn retry(
    tokens: TokenManager,
    attempt: Attempt,
    mut refused: Response,
    spare: Spare,
    extensions: &mut Extensions,
    next: Next<'_>,
) -> Result<Response> {
    let target = Request::new(spare.request.method().clone(), spare.request.url().clone());
    spare.recording.iter().for_each(Recording::pause);
    let renewed = tokens.renew(attempt, route(&target)).await;
    let (authorization, mut request) =
        match renewed.and_then(|authorization| Ok((authorization, spare.into_request()?))) {
            Ok(ready) => ready,
            Err(reason) => {
                refused.extensions_mut().insert(reason);
                return Ok(refused);
            }
        };
    drop(refused);

    let attempt = attach(&tokens, authorization, &mut request)?;
    let mut response = next.run(request, extensions).await?;
    if is_from_clear(&tokens, &response) {
        if let Some(reason) = tokens.on_retry_response(attempt, route(&target), response.status()) {
            response.extensions_mut().insert(reason);
        }
    }
    Ok(response)
}

/// A copy of a request for the retry. A streamed body is in the recording.
struct Spare {
    request: Request,
    recording: Option<Recording>,
}

impl Spare {
    fn of(original: &mut Request, limit: usize) -> Result<Self> {
        let stream = original.body_mut().take_if(|body| body.as_bytes().is_none());
        let request = original
            .try_clone()
            .ok_or_else(|| wrap(Error::config("the request", "cannot be copied for a retry")))?;
        let recording = stream.map(|stream| {
            let (body, recording) = replay::record(stream, limit);
            *original.body_mut() = Some(Body::wrap(body));
            recording
        });
        Ok(Self { request, recording })
    }

    fn into_request(mut self) -> std::result::Result<Request, Error> {
        if let Some(recording) = self.recording {
            *self.request.body_mut() = Some(Body::wrap(recording.replay()?));
        }
        Ok(self.request)
    }
}

fn route(request: &Request) -> Route<'_> {
    Route { method: request.method().as_str().as_bytes(), path: request.url().path().as_bytes() }
}

fn covers(tokens: &TokenManager, url: &Url) -> bool {
    tokens.scope().covers(url.scheme(), url.authority())
}

/// After a redirect to another origin, the status says nothing of the token.
fn is_from_clear(tokens: &TokenManager, response: &Response) -> bool {
    // reqwest gives this host to a response that another middleware has rebuilt.
    covers(tokens, response.url()) || response.url().host_str() == Some("no.url.provided.local")
}

fn attach(
    tokens: &TokenManager,
    authorization: Authorization,
    request: &mut Request,
) -> Result<Attempt> {
    let header = tokens.scope().header(request.url().path());
    authorization.attach(header, request.headers_mut()).map_err(wrap)
}

fn wrap(error: Error) -> reqwest_middleware::Error {
    reqwest_middleware::Error::middleware(error)
}
