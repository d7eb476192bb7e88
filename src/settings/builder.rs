//! The [`Builder`] and its setters. They only record values; `build`, in the parent module, checks
//! them.

use std::{
    fmt,
    sync::Arc,
    time::{Duration, SystemTime},
};

use http::{HeaderName, HeaderValue, StatusCode};

use super::Setting;
use crate::{
    api::secret::Secret,
    error::Error,
    fleet::WallClock,
    manager::{SecretKind, StoreOutage, TokenManager},
    net::Transport,
    policy::quota::Quota,
    store::{AnyStore, MemoryStore, Store},
};

/// The default for a caller's wait. It is long enough to take over from a replica that has died.
const MAX_WAIT: Duration = Duration::from_secs(30);
/// The default for Clear's reply. It is generous because a late reply holds the only live token.
const TOKEN_TIMEOUT: Duration = Duration::from_secs(60);

/// Sets up a [`TokenManager`]. Everything is checked by [`build`](Self::build).
///
/// # Example
///
/// ```
/// use clear_auth::{Quota, TokenManager, hosts};
///
/// let tokens = TokenManager::builder(hosts::INDIA_SANDBOX, "the client secret")
///     .name("acme")
///     .quota(Quota::per_hour(10))
///     .build()?;
/// # Ok::<(), clear_auth::Error>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct Builder {
    pub(super) name: Arc<str>,
    pub(super) base_url: Setting,
    pub(super) token_url: Option<Setting>,
    pub(super) origins: Vec<Setting>,
    pub(super) allow_http: bool,
    pub(super) http_hosts: Vec<Setting>,
    pub(super) headers: Vec<(String, Option<HeaderName>)>,
    pub(super) refusal_statuses: Vec<StatusCode>,
    pub(super) secret: Secret,
    pub(super) secret_kind: SecretKind,
    pub(super) initial_token: Option<(String, Option<SystemTime>)>,
    pub(super) quota: Quota,
    pub(super) max_wait: Duration,
    pub(super) token_timeout: Duration,
    pub(super) token_headers: Vec<(HeaderName, HeaderValue)>,
    pub(super) store: AnyStore,
    pub(super) store_outage: StoreOutage,
    pub(super) transport: Option<Transport>,
    pub(super) wall_clock: WallClock,
}

impl TokenManager {
    /// Returns a builder for the API at `base_url`, such as one of [`hosts`](crate::hosts).
    ///
    /// The URL may have a trailing slash, upper case, a default port or a path prefix.
    pub fn builder(base_url: impl Into<String>, secret: impl Into<Secret>) -> Builder {
        Builder::new(Setting::new("the base URL", base_url), secret.into())
    }

    /// Returns a builder for a token that was made in Clear's portal, with no client secret.
    ///
    /// The manager never asks Clear for a token and uses no store. A file or callback is read again
    /// at each 401 and at least once a minute. A 401 for the current value is returned to the
    /// caller, with a reason that says to make a new token.
    pub fn from_access_token(base_url: impl Into<String>, token: impl Into<Secret>) -> Builder {
        let builder = Self::builder(base_url, token.into().renamed("the access token"));
        Builder { secret_kind: SecretKind::AccessToken, ..builder }
    }

    /// A manager that is set up by the [`CLEAR_` variables](Builder::from_env).
    ///
    /// # Errors
    ///
    /// [`ErrorKind::Config`](crate::ErrorKind::Config), naming the variable at fault.
    pub fn from_env() -> Result<Self, Error> {
        Builder::from_env()?.build()
    }
}

impl Builder {
    pub(super) fn new(base_url: Setting, secret: Secret) -> Self {
        Self {
            name: "default".into(),
            base_url,
            token_url: None,
            origins: Vec::new(),
            allow_http: false,
            http_hosts: Vec::new(),
            headers: Vec::new(),
            refusal_statuses: vec![StatusCode::UNAUTHORIZED],
            secret,
            secret_kind: SecretKind::ClientSecret,
            initial_token: None,
            quota: Quota::default(),
            max_wait: MAX_WAIT,
            token_timeout: TOKEN_TIMEOUT,
            token_headers: Vec::new(),
            store: AnyStore::new(MemoryStore::process_wide()),
            store_outage: StoreOutage::default(),
            transport: None,
            wall_clock: Arc::new(SystemTime::now),
        }
    }

    /// Sets what logs, metrics and the status call this manager. The default is `default`.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.name = name.into().into();
        self
    }

    /// Sets where tokens come from. The default is `/integration/v1/authz/token` under the base URL.
    pub fn token_url(mut self, url: impl Into<String>) -> Self {
        self.token_url = Some(Setting::new("the token URL", url));
        self
    }

    /// Sends the token to this URL's origin too. By default only the base URL's origin gets it.
    pub fn allow_origin(mut self, url: impl Into<String>) -> Self {
        self.origins.push(Setting::new("an allowed origin", url));
        self
    }

    /// Allows plain http beyond loopback, which shows the secret and the token to the network.
    pub fn allow_http(mut self) -> Self {
        self.allow_http = true;
        self
    }

    /// Allows plain http to one host, such as a fake Clear in a compose file. `host` may have a port.
    pub fn allow_http_to(mut self, host: impl Into<String>) -> Self {
        self.http_hosts.push(Setting::new("a host for plain http", host));
        self
    }

    /// Sets the statuses that may mean a dead token. The default is 401 alone.
    ///
    /// Each is treated like 401: the token may be replaced, within the budget, and the request is
    /// then sent once more. They must be 4xx, and not 429. Clear also answers 403 and 404 to a good
    /// token, so add those only where a dead token is known to get them.
    pub fn refusal_statuses(mut self, statuses: impl IntoIterator<Item = StatusCode>) -> Self {
        self.refusal_statuses = statuses.into_iter().collect();
        self
    }

    /// Puts the token in `header` on paths that start with `prefix`, whether at the root or under
    /// the base URL's path. The longest prefix wins.
    ///
    /// The defaults are `x-clear-auth-token` for `/one-integration/` and `/api/one-integration/`,
    /// and `x-cleartax-auth-token` for `/`.
    pub fn header_for(self, prefix: impl Into<String>, header: HeaderName) -> Self {
        self.path_rule(&prefix.into(), Some(header))
    }

    /// Keeps the token off paths that start with `prefix`, whether at the root or under the base
    /// URL's path. Their responses say nothing of the token, and are never retried.
    ///
    /// `/gsp/` takes another credential, and is excluded by default. The longest prefix wins, here
    /// or in [`header_for`](Self::header_for), which can also undo an exclusion.
    pub fn exclude_path(self, prefix: impl Into<String>) -> Self {
        self.path_rule(&prefix.into(), None)
    }

    fn path_rule(mut self, prefix: &str, header: Option<HeaderName>) -> Self {
        self.headers.push((format!("/{}", prefix.trim_start_matches('/')), header));
        self
    }

    /// Starts with a token that is already in use, so that the first start revokes nothing.
    ///
    /// A token in the store takes precedence. With no expiry, it is used until it gets a 401.
    pub fn initial_token(
        mut self,
        token: impl Into<String>,
        expires_at: Option<SystemTime>,
    ) -> Self {
        self.initial_token = Some((token.into(), expires_at));
        self
    }

    /// Sets the number of token requests that Clear allows. The default is 288 a day.
    pub fn quota(mut self, quota: Quota) -> Self {
        self.quota = quota;
        self
    }

    /// Sets how long a caller waits for a token. The default is 30 s.
    pub fn max_wait(mut self, limit: Duration) -> Self {
        self.max_wait = limit;
        self
    }

    /// Sets how long the reply to a token request is waited for, on any transport. The default is
    /// 60 s.
    ///
    /// Clear has revoked the old token by then, so giving up early loses the only live token. Callers
    /// still wait no longer than [`max_wait`](Self::max_wait).
    pub fn token_timeout(mut self, limit: Duration) -> Self {
        self.token_timeout = limit;
        self
    }

    /// Adds a header to token requests, such as the key for a company's API gateway. It replaces a
    /// default of the same name, and its value is kept out of logs and errors.
    pub fn token_header(mut self, name: HeaderName, value: HeaderValue) -> Self {
        self.token_headers.push((name, value));
        self
    }

    /// Sets what happens when a token is needed and the store is down. The default is to wait.
    pub fn store_outage(mut self, choice: StoreOutage) -> Self {
        self.store_outage = choice;
        self
    }

    /// Sets where the token is kept. Every process that uses one secret must use one store.
    pub fn store(mut self, store: impl Store) -> Self {
        self.store = AnyStore::new(store);
        self
    }

    /// Uses the same store as `other`, and so the same connections to it. Each secret still has a
    /// record of its own.
    pub fn store_of(mut self, other: &TokenManager) -> Self {
        self.store = other.config().store.clone();
        self
    }

    /// Sets the HTTP client for token requests. Many managers can share a transport.
    pub fn transport(mut self, transport: Transport) -> Self {
        self.transport = Some(transport);
        self
    }

    /// Replaces the system's wall clock, for tests that pause Tokio's clock.
    #[cfg(feature = "testing")]
    pub fn wall_clock(mut self, now: impl Fn() -> SystemTime + Send + Sync + 'static) -> Self {
        self.wall_clock = Arc::new(now);
        self
    }
}

/// Leaves out unchecked text, which may be a secret in the wrong place.
impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder")
            .field("name", &self.name)
            .field("quota", &format_args!("{}", self.quota))
            .field("store", &self.store)
            .finish_non_exhaustive()
    }
}
