//! The HTTP client that carries token requests.

use std::{
    fmt,
    sync::{Arc, LazyLock},
};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::{Request, Response, Uri};
use http_body::Body;
use http_body_util::Empty;
use hyper_util::{client::legacy, rt::TokioExecutor};
use tokio::sync::Semaphore;
use tower::{BoxError, Service, ServiceExt};

use super::Connector;
use crate::{
    error::Error,
    util::body::{AnyBody, erase},
};

/// Each token request holds a socket, and many systems allow a process 1,024 open files.
const MOST_AT_ONCE: usize = 256;

/// Managers that are given no transport each build their own, so the built-in ones share a limit.
static BUILT_IN_PERMITS: LazyLock<Arc<Semaphore>> = LazyLock::new(permits);

fn permits() -> Arc<Semaphore> {
    Arc::new(Semaphore::new(MOST_AT_ONCE))
}

type Reply = Result<Response<AnyBody>, BoxError>;

/// The HTTP client that carries token requests. Clones share it, and so can many managers.
///
/// The built-in one honours `HTTPS_PROXY` and `NO_PROXY`, and trusts the system's roots. At most 256
/// token requests are open at once on a transport, or on all the built-in ones together.
///
/// **A client of your own must not follow redirects or retry.** A redirect would take the secret
/// to another host. A retry would revoke a token and spend quota where the manager cannot count it.
#[derive(Clone)]
pub struct Transport {
    send: Arc<dyn Fn(Request<()>) -> BoxFuture<'static, Reply> + Send + Sync>,
    connector: Option<Connector>,
    permits: Arc<Semaphore>,
}

impl Transport {
    /// The built-in client, with default settings. Without the `rustls` feature it speaks plain
    /// http only.
    ///
    /// # Errors
    ///
    /// [`ErrorKind::Config`](crate::ErrorKind::Config) if the installed rustls provider is unusable.
    pub fn new() -> Result<Self, Error> {
        Connector::new().map(Self::over)
    }

    /// Sends token requests through `service`, which must not follow redirects or retry.
    /// Nor may it share a concurrency limit with requests that wait for the token.
    ///
    /// A failure counts against the quota unless it is plainly a failure to connect: a connect
    /// error of hyper-util or reqwest, or [`std::io::ErrorKind::ConnectionRefused`].
    pub fn from_service<S, ReqBody, ResBody>(service: S) -> Self
    where
        S: Service<Request<ReqBody>, Response = Response<ResBody>> + Clone + Send + Sync + 'static,
        S::Error: Into<BoxError>,
        S::Future: Send,
        ReqBody: Default + Send + 'static,
        ResBody: Body + Send + 'static,
        ResBody::Error: Into<BoxError>,
    {
        let send = move |request: Request<()>| -> BoxFuture<'static, Reply> {
            let reply = service.clone().oneshot(request.map(|()| ReqBody::default()));
            Box::pin(async move { Ok(reply.await.map_err(Into::into)?.map(erase)) })
        };
        Self { send: Arc::new(send), connector: None, permits: permits() }
    }

    /// Sends token requests through `client`, which must not follow redirects or retry.
    ///
    /// Give it a connect time-out below the token request's own limit. Without one, a connection
    /// that never opens cannot be told from a lost reply, and counts against the quota.
    ///
    /// # Example
    ///
    /// ```
    /// let client = reqwest::Client::builder()
    ///     .connect_timeout(std::time::Duration::from_secs(7))
    ///     .redirect(reqwest::redirect::Policy::none())
    ///     .retry(reqwest::retry::never())
    ///     .build()?;
    /// let transport = clear_auth::Transport::from_reqwest(client);
    /// # Ok::<(), reqwest::Error>(())
    /// ```
    #[cfg(feature = "reqwest")]
    pub fn from_reqwest(client: reqwest::Client) -> Self {
        Self::from_service(tower::service_fn(move |request: Request<Bytes>| {
            let reply = request.try_into().map(|request| client.execute(request));
            async { reply?.await.map(Response::<reqwest::Body>::from) }
        }))
    }

    pub(crate) fn over(connector: Connector) -> Self {
        // A kept connection can die unnoticed, and a request on it would be lost yet counted.
        let client = legacy::Client::builder(TokioExecutor::new())
            .pool_max_idle_per_host(0)
            .retry_canceled_requests(false)
            .build::<_, Empty<Bytes>>(connector.clone());
        Self {
            connector: Some(connector),
            permits: BUILT_IN_PERMITS.clone(),
            ..Self::from_service(client)
        }
    }

    /// `None` for a client of the user's own.
    pub(crate) fn connector(&self) -> Option<&Connector> {
        self.connector.as_ref()
    }

    /// One is held for each token request, to bound how many are open at once.
    pub(crate) fn permits(&self) -> &Arc<Semaphore> {
        &self.permits
    }

    /// Fails if a request to `url` could never be sent.
    pub(crate) fn check(&self, url: &Uri) -> Result<(), Error> {
        self.connector().map_or(Ok(()), |it| it.check(url))
    }

    pub(crate) async fn send(&self, request: Request<()>) -> Reply {
        (self.send)(request).await
    }
}

impl fmt::Debug for Transport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transport").finish_non_exhaustive()
    }
}
