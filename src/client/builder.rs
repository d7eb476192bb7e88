//! Builds the ready client, for one manager or for whichever each request names.

use std::{fmt, sync::Arc, time::Duration};

use http::{HeaderMap, HeaderName, HeaderValue};

use super::sender::connector_of;
use super::{Client, ConnectionPool};
use crate::{error::Error, layer::replay, manager::TokenManager};

/// Sets the time limit, the replay limit and the default headers of a [`Client`].
///
/// # Example
///
/// ```
/// # let tokens = clear_auth::TokenManager::builder("https://clear.test", "secret").build()?;
/// let client = tokens
///     .client_builder()
///     .timeout(std::time::Duration::from_secs(60))
///     .default_header("gstin", "29AAAAA0000A1Z5")
///     .build()?;
/// # Ok::<(), clear_auth::Error>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct ClientBuilder {
    tokens: Option<TokenManager>,
    timeout: Option<Duration>,
    replay_limit: usize,
    headers: Result<HeaderMap, Error>,
    user_agent: bool,
    pool: Option<ConnectionPool>,
}

impl TokenManager {
    /// A client that carries this manager's token, through the same proxy and under the same roots
    /// as its token requests. Make one and clone it. It has no time limit;
    /// [`client_builder`](Self::client_builder) can set one.
    ///
    /// # Errors
    ///
    /// [`ErrorKind::Config`](crate::ErrorKind::Config) if the manager has a
    /// [`Transport`](crate::Transport) of your own, whose proxy and roots cannot be known.
    ///
    /// # Example
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), tower::BoxError> {
    /// # let clear = clear_auth::testing::FakeClear::start().await?;
    /// # let tokens = clear_auth::TokenManager::builder(clear.url(), clear.secret()).build()?;
    /// let client = tokens.client()?;
    /// let request = http::Request::get("/integration/v1/config/get").body(String::new())?;
    /// let json = client.send(request).await?.into_body().bytes().await?;
    /// # assert!(json.starts_with(b"{"));
    /// # Ok(()) }
    /// ```
    pub fn client(&self) -> Result<Client, Error> {
        self.client_builder().build()
    }

    /// Starts building a [`client`](Self::client) with settings of its own. A request that names
    /// another manager is an error; see [`ClientBuilder::per_request`].
    pub fn client_builder(&self) -> ClientBuilder {
        ClientBuilder { tokens: Some(self.clone()), ..ClientBuilder::per_request() }
    }
}

impl ClientBuilder {
    /// Starts building a client for many [`Workspaces`](crate::Workspaces). Each request must have its
    /// [`TokenManager`] in its extensions, and goes through that manager's proxy and roots.
    ///
    /// A request without a manager is an error, so none is ever filed for the wrong customer. Default
    /// headers go with every customer's requests.
    pub fn per_request() -> Self {
        Self {
            tokens: None,
            timeout: None,
            replay_limit: replay::DEFAULT_LIMIT,
            headers: Ok(HeaderMap::new()),
            user_agent: true,
            pool: None,
        }
    }

    /// Limits each call: any wait for a token, both tries, and reading the response's body. There is
    /// no limit by default. A call that runs out of time
    /// [may still have taken effect](crate::ClientError::may_have_taken_effect).
    pub fn timeout(mut self, limit: Duration) -> Self {
        self.timeout = Some(limit);
        self
    }

    /// Sets how many bytes of each streamed body are kept for a retry, 16 MiB by default.
    pub fn replay_limit(mut self, bytes: usize) -> Self {
        self.replay_limit = bytes;
        self
    }

    /// Adds a header to requests that lack it. Like the token, it goes only to the base URL's origin
    /// and to [allowed](crate::Builder::allow_origin) ones, and is marked sensitive.
    pub fn default_header(
        mut self,
        name: impl TryInto<HeaderName>,
        value: impl TryInto<HeaderValue>,
    ) -> Self {
        self.headers = self.headers.and_then(|mut headers| {
            let name = name.try_into();
            let name =
                name.map_err(|_| Error::config("a default header", "has an invalid name"))?;
            let unusable = |why| Error::config(&format!("the default header {name}"), why);
            let mut value = value.try_into().map_err(|_| unusable("has an invalid value"))?;
            value.set_sensitive(true);
            headers.try_append(&name, value).map_err(|_| unusable("is one too many"))?;
            Ok(headers)
        });
        self
    }

    /// Adds no `User-Agent` to a request that has none, as suits a proxy. Some firewalls refuse such
    /// requests.
    pub fn no_user_agent(mut self) -> Self {
        self.user_agent = false;
        self
    }

    /// Keeps connections in `pool`, where other clients can use them too. By default a client has a
    /// pool of its own.
    ///
    /// # Example
    ///
    /// ```
    /// # let manager = |secret| clear_auth::TokenManager::builder("https://clear.test", secret).build();
    /// # let (pune, delhi) = (manager("one")?, manager("two")?);
    /// let pool = clear_auth::ConnectionPool::new();
    /// let pune = pune.client_builder().pool(pool.clone()).build()?;
    /// let delhi = delhi.client_builder().pool(pool).build()?;
    /// # Ok::<(), clear_auth::Error>(())
    /// ```
    pub fn pool(mut self, pool: ConnectionPool) -> Self {
        self.pool = Some(pool);
        self
    }

    /// Builds the client. It sends nothing and needs no runtime.
    ///
    /// # Errors
    ///
    /// [`ErrorKind::Config`](crate::ErrorKind::Config) if a default header is invalid, or if the
    /// manager has a [`Transport`](crate::Transport) of your own.
    pub fn build(self) -> Result<Client, Error> {
        let Self { tokens, timeout, replay_limit, headers, user_agent, pool } = self;
        tokens.as_ref().map(connector_of).transpose()?;
        Ok(Client {
            pool: pool.unwrap_or_default(),
            tokens,
            replay_limit,
            timeout,
            headers: Some(headers?).filter(|headers| !headers.is_empty()).map(Arc::new),
            user_agent,
        })
    }
}

impl fmt::Debug for ClientBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ClientBuilder")
            .field("timeout", &self.timeout)
            .field("replay_limit", &self.replay_limit)
            .finish_non_exhaustive()
    }
}
