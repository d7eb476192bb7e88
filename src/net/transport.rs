//! [`Transport`], the HTTP client that carries token requests: the built-in one, or the user's own.

use std::{
    collections::HashMap,
    fmt,
    sync::{Arc, LazyLock, Mutex, Weak},
};

use http::{Request, Response, Uri, uri::Authority};
use http_body::Body;
use tokio::sync::Semaphore;
use tower::{BoxError, Service};

use super::{
    Connector,
    connection::{self, Connection, Sender},
};
use crate::{error::Error, util::sync::lock};

/// Each token request holds a socket, and many systems allow a process 1,024 open files.
const MAX_OPEN_REQUESTS: usize = 256;

/// The permits of the built-in transports, by host and port.
///
/// They are shared because managers that are given no transport each build their own. They are kept
/// apart by host so that a region whose token endpoint hangs cannot use up another region's.
static BUILT_IN_PERMITS: LazyLock<Mutex<HashMap<Option<Authority>, Weak<Semaphore>>>> =
    LazyLock::new(Mutex::default);

fn permits() -> Arc<Semaphore> {
    Arc::new(Semaphore::new(MAX_OPEN_REQUESTS))
}

fn built_in_permits(url: &Uri) -> Arc<Semaphore> {
    let (mut by_host, host) = (lock(&BUILT_IN_PERMITS), url.authority().cloned());
    by_host.get(&host).and_then(Weak::upgrade).unwrap_or_else(|| {
        let permits = permits();
        by_host.retain(|_, shared| shared.strong_count() > 0);
        by_host.insert(host, Arc::downgrade(&permits));
        permits
    })
}

/// The HTTP client that carries token requests. Clones share it, and so can many managers.
///
/// The built-in one honours `HTTPS_PROXY` and `NO_PROXY`, and trusts the system's roots. At most 256
/// token requests are open at once on a transport of your own, or to one host on all the built-in
/// transports together.
///
/// **A client of your own must not follow redirects or retry.** A redirect would take the secret
/// to another host. A retry would revoke a token and spend quota where the manager cannot count it.
#[derive(Clone)]
pub struct Transport {
    client: Client,
}

#[derive(Clone)]
enum Client {
    BuiltIn(Connector),
    /// One permit is held for each token request, to bound how many are open at once.
    Own(Sender, Arc<Semaphore>),
}

impl Transport {
    /// The built-in client, with default settings. Without the `rustls` feature it speaks plain
    /// http only.
    ///
    /// # Errors
    ///
    /// [`ErrorKind::Config`](crate::ErrorKind::Config) if rustls has no usable provider.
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
        Self { client: Client::Own(connection::sender(service), permits()) }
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
    ///     // A kept connection can die unnoticed, and a request on it would be lost yet counted.
    ///     .pool_max_idle_per_host(0)
    ///     .build()?;
    /// let transport = clear_auth::Transport::from_reqwest(client);
    /// # Ok::<(), reqwest::Error>(())
    /// ```
    #[cfg(feature = "reqwest")]
    pub fn from_reqwest(client: reqwest::Client) -> Self {
        Self::from_service(tower::service_fn(move |request: Request<bytes::Bytes>| {
            let reply = request.try_into().map(|request| client.execute(request));
            async { reply?.await.map(Response::<reqwest::Body>::from) }
        }))
    }

    pub(crate) fn over(connector: Connector) -> Self {
        Self { client: Client::BuiltIn(connector) }
    }

    /// `None` for a client of the user's own.
    pub(crate) fn connector(&self) -> Option<&Connector> {
        match &self.client {
            Client::BuiltIn(connector) => Some(connector),
            Client::Own(..) => None,
        }
    }

    /// Fails if a request to `url` could never be sent.
    pub(crate) fn check(&self, url: &Uri) -> Result<(), Error> {
        self.connector().map_or(Ok(()), |connector| connector.check(url))
    }

    /// Waits for a permit and connects. A client of the user's own connects later, as it sends.
    pub(crate) async fn connect(&self, url: &Uri) -> Result<Connection, BoxError> {
        Ok(match &self.client {
            Client::BuiltIn(connector) => Connection {
                _permit: built_in_permits(url).acquire_owned().await?,
                sender: connection::open(connector.clone(), url).await?,
            },
            Client::Own(sender, permits) => Connection {
                _permit: permits.clone().acquire_owned().await?,
                sender: sender.clone(),
            },
        })
    }
}

impl fmt::Debug for Transport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transport").finish_non_exhaustive()
    }
}
