//! From settings as people type them to a checked [`Config`].

mod env;
#[cfg(test)]
mod tests;
mod url;

use std::{
    fmt,
    sync::Arc,
    time::{Duration, SystemTime},
};

use http::HeaderName;

use self::url::Url;
use crate::{
    endpoint::{Endpoint, TOKEN_PATH},
    error::Error,
    manager::{Config, TokenManager, WallClock},
    net::Transport,
    quota::Quota,
    scope::Scope,
    secret::Secret,
    store::{AnyStore, MemoryStore, Store},
    util::credential::Credential,
};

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
    name: Arc<str>,
    base_url: Setting,
    token_url: Option<Setting>,
    origins: Vec<Setting>,
    allow_http: bool,
    headers: Vec<(String, Option<HeaderName>)>,
    secret: Secret,
    initial_token: Option<(String, Option<SystemTime>)>,
    quota: Quota,
    max_wait: Duration,
    store: AnyStore,
    transport: Option<Transport>,
    wall_clock: WallClock,
}

/// Text as it was typed, and what errors call it.
#[derive(Clone)]
struct Setting {
    name: &'static str,
    text: String,
}

impl Setting {
    fn new(name: &'static str, text: impl Into<String>) -> Self {
        Self { name, text: text.into() }
    }
}

impl TokenManager {
    /// Starts on a manager for the API at `base_url`, such as one of [`hosts`](crate::hosts).
    ///
    /// The URL may have a trailing slash, upper case, a default port or a path prefix.
    pub fn builder(base_url: impl Into<String>, secret: impl Into<Secret>) -> Builder {
        Builder::new(Setting::new("the base URL", base_url), secret.into())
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
    fn new(base_url: Setting, secret: Secret) -> Self {
        Self {
            name: "default".into(),
            base_url,
            token_url: None,
            origins: Vec::new(),
            allow_http: false,
            headers: Vec::new(),
            secret,
            initial_token: None,
            quota: Quota::default(),
            max_wait: Duration::from_secs(30),
            store: AnyStore::new(MemoryStore::process_wide()),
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

    /// Sets where the token is kept. Every process that uses one secret must use one store.
    pub fn store(mut self, store: impl Store) -> Self {
        self.store = AnyStore::new(store);
        self
    }

    /// Sets the HTTP client for token requests. Many managers can share one.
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

    /// Builds the manager. It sends nothing and needs no runtime.
    ///
    /// # Errors
    ///
    /// [`ErrorKind::Config`](crate::ErrorKind::Config), naming the setting that is missing or
    /// unusable. Its value is never quoted.
    pub fn build(self) -> Result<TokenManager, Error> {
        let parse = |setting| Url::parse(setting, self.allow_http);
        let base = parse(&self.base_url)?;
        let url = match &self.token_url {
            Some(setting) => parse(setting)?.join("")?,
            None if base.path.ends_with(TOKEN_PATH) => {
                let problem = "must not end with the token endpoint's path";
                return Err(Error::config(self.base_url.name, problem));
            }
            None => base.join(TOKEN_PATH)?,
        };
        let others = self.origins.iter().map(|it| Ok(parse(it)?.origin));
        let others = others.collect::<Result<_, Error>>()?;
        if self.quota.limit() == 0 {
            return Err(Error::config("the quota", "must be above zero"));
        }
        let initial_token = self.initial_token.map(|(token, expires_at)| {
            let token = Credential::parse(&token);
            let token = token.map_err(|problem| Error::config("the initial token", problem))?;
            Ok::<_, Error>((token, expires_at.map(Into::into)))
        });
        let transport = self.transport.map_or_else(Transport::new, Ok)?;
        transport.check(&url)?;

        TokenManager::new(Config {
            name: self.name,
            scope: Scope::new(base.origin, &base.path, others, self.headers),
            endpoint: Endpoint { url, transport },
            secret: self.secret,
            store: self.store,
            quota: self.quota,
            max_wait: self.max_wait,
            wall_clock: self.wall_clock,
            initial_token: initial_token.transpose()?,
        })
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
