//! The [`TokenManager`], and the background worker behind it.
//!
//! ```text
//! TokenManager --reads--> slot  <--fills-- worker --> the store, Clear
//!              --posts--> inbox --empties-->
//! ```
//!
//! A request reads the *slot*, and goes at once if that has a good token. Otherwise it posts to the
//! *inbox* and waits for the worker. Both are in [`shared`]. A caller never talks to Clear itself, so
//! cancelling one loses nothing.
//!
//! [`attempt`] has the calls that the layer makes for each request, and [`waiting`] the slow path.

mod attempt;
mod control;
mod probe;
mod shared;
mod waiting;
mod worker;

use std::{fmt, sync::Arc};

use http::StatusCode;

pub use self::shared::{State, Status, StoreOutage, Token};
pub(crate) use self::{
    attempt::{Attempt, Authorization},
    shared::{Config, SecretKind},
    worker::Task,
};
use crate::{
    api::scope::Scope,
    error::{Error, require_runtime},
    manager::shared::{Need, Shared},
};

/// Holds the access token for one client secret, and keeps it fresh within the quota.
///
/// Building one sends nothing and needs no runtime. The first request fetches the token and starts
/// a background task on its Tokio runtime. The task moves to a caller's runtime if that one
/// shuts down or is no longer driven. Clones are cheap and share everything.
///
/// **Dropping a manager never fails a request in flight, and never loses a token that is on its way.**
/// Each request holds a clone. When the last is gone the task starts no token request, but it reads
/// the reply to one that it has sent, and ends once that is saved. It gives a store that is down a
/// day for that. The task needs its runtime, so call [`shutdown`](Self::shutdown) before the process
/// exits.
///
/// # Example
///
/// ```
/// # #[tokio::main] async fn main() -> Result<(), tower::BoxError> {
/// # let clear = clear_auth::testing::FakeClear::start().await?;
/// # let (base_url, secret) = (clear.url(), clear.secret());
/// let tokens = clear_auth::TokenManager::builder(base_url, secret).build()?;
///
/// // Optional: find a wrong secret at start-up, not at the first invoice.
/// tokens.token().await?;
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct TokenManager {
    inner: Arc<Inner>,
}

struct Inner {
    scope: Scope,
    shared: Arc<Shared>,
    task: Arc<Task>,
}

impl TokenManager {
    pub(crate) fn new(scope: Scope, config: Config) -> Result<Self, Error> {
        let shared = Arc::new(Shared::new(config));
        Ok(Self { inner: Arc::new(Inner { scope, task: Task::new(shared.clone())?, shared }) })
    }

    /// The current token. It asks Clear only if there is no good one.
    ///
    /// Use it as a start-up check, or where the layer cannot go. Call it for each use, because the
    /// next refresh revokes what it returned, and [report](Self::report_refused) a 401. Cancelling it
    /// loses nothing.
    ///
    /// # Errors
    ///
    /// The reason why there is no usable token. While the manager must hold back, that error comes
    /// at once, with [`Error::retry_at`].
    pub async fn token(&self) -> Result<Token, Error> {
        Ok(self.usable_token().await?.current.token)
    }

    /// The current token, once any refresh that is due or under way has ended.
    ///
    /// Use it where a 401 cannot be retried. It checks the store each time, and replaces a token that a
    /// lost token request may have revoked. While the store is down, it goes by what it last read.
    ///
    /// # Errors
    ///
    /// As for [`token`](Self::token).
    pub async fn settled_token(&self) -> Result<Token, Error> {
        self.token_for(Need::Settled).await
    }

    /// What this manager knows now. It does no I/O, so it suits a health check.
    pub fn status(&self) -> Status {
        self.shared().slot.load().status()
    }

    /// The status by the store's record, even if this manager has not been used. It writes no record
    /// and asks Clear for nothing. It also shows another replica's fault, if that may have left
    /// the fleet without a live token, and whether every call is being refused there.
    ///
    /// # Errors
    ///
    /// If the secret or the record cannot be read.
    pub async fn stored_status(&self) -> Result<Status, Error> {
        require_runtime()?;
        let config = self.config();
        let secret = config.secret.read().await?;
        if config.secret_kind == SecretKind::AccessToken {
            return Ok(Status::idle(config).with_token(true));
        }
        let mut replica = config.replica(&secret, config.clock(), None)?;
        replica.peek().await?;
        let status = Status::new(config, &replica, replica.record().token.as_ref());
        let status = status.with_error(replica.fault().or_else(|| replica.fault_elsewhere()));
        Ok(status.with_refusal(replica.record().open_refusal(), replica.clock.now().latest))
    }

    /// Whether other processes can share this manager's token: true for any store but
    /// [`MemoryStore`](crate::store::MemoryStore).
    pub fn has_shared_store(&self) -> bool {
        self.config().store.is_shared()
    }

    /// The base URL in normal form, with no trailing slash.
    pub fn base_url(&self) -> &str {
        self.scope().base_url()
    }

    #[inline]
    pub(crate) fn scope(&self) -> &Scope {
        &self.inner.scope
    }

    /// Whether a response with this status turned its request down for the token, and did not act.
    pub(crate) fn is_refusal(&self, status: StatusCode) -> bool {
        self.config().refusal_statuses.contains(&status)
    }

    #[inline]
    pub(crate) fn config(&self) -> &Config {
        &self.shared().config
    }

    pub(crate) fn task(&self) -> &Arc<Task> {
        &self.inner.task
    }

    #[inline]
    fn shared(&self) -> &Shared {
        &self.inner.shared
    }

    async fn token_for(&self, need: Need) -> Result<Token, Error> {
        Ok(self.ask_worker(need, None).await?.current.token)
    }
}

impl Drop for Inner {
    fn drop(&mut self) {
        self.task.forbid_requests();
        self.shared.inbox.close();
    }
}

impl fmt::Debug for TokenManager {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let config = self.config();
        f.debug_struct("TokenManager")
            .field("name", &config.name)
            .field("base_url", &self.base_url())
            .field("quota", &format_args!("{}", config.quota))
            .field("store", &config.store)
            .finish_non_exhaustive()
    }
}
