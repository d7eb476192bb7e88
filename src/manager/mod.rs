//! The token slot, and the one worker that fills it.
//!
//! Callers and the worker meet only at the [`Board`].

mod clock;
mod evidence;
mod inbox;
mod ledger;
mod pass;
mod slot;
mod status;
mod telemetry;
mod token;
mod waiting;
mod worker;

use std::{fmt, sync::Arc, time::Duration};

use arc_swap::ArcSwap;

use self::{
    clock::Clock,
    evidence::Evidence,
    inbox::{Inbox, Need},
    ledger::Ledger,
    slot::Slot,
    worker::Worker,
};
pub(crate) use self::{
    clock::WallClock,
    pass::{Attempt, Authorization, Route},
};
pub use self::{
    status::{State, Status},
    token::Token,
};
use crate::{
    endpoint::Endpoint,
    error::Error,
    policy::Record,
    quota::Quota,
    scope::Scope,
    secret::Secret,
    store::AnyStore,
    util::{credential::Credential, time::Time},
};

/// Holds the access token for one client secret, and keeps it fresh within the quota.
///
/// Building one sends nothing and needs no runtime. The first request fetches the token and starts
/// a background task on its Tokio runtime. The task moves to another runtime if that one shuts
/// down, and ends when the last clone is dropped. Clones are cheap and share everything.
///
/// A current-thread runtime that is kept but no longer driven stalls the task, for every runtime.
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

/// Aligned so that the reference count, which every request writes, has a cache line to itself.
#[repr(align(128))]
struct Inner {
    board: Arc<Board>,
    /// Locked for as long as its task runs. Its state outlives any one runtime.
    worker: Arc<tokio::sync::Mutex<Worker>>,
}

struct Board {
    config: Config,
    /// From the worker to callers.
    slot: ArcSwap<Slot>,
    /// From callers to the worker.
    inbox: Inbox,
    evidence: Evidence,
}

/// Settings that have been checked.
pub(crate) struct Config {
    pub name: Arc<str>,
    pub scope: Scope,
    pub endpoint: Endpoint,
    pub secret: Secret,
    pub store: AnyStore,
    pub quota: Quota,
    pub max_wait: Duration,
    pub wall_clock: WallClock,
    /// The token that was in use before this crate, and its expiry.
    pub initial_token: Option<(Credential, Option<Time>)>,
}

impl TokenManager {
    pub(crate) fn new(config: Config) -> Result<Self, Error> {
        let board = Arc::new(Board {
            slot: ArcSwap::from_pointee(Slot::stopped(Status::idle(&config))),
            inbox: Inbox::default(),
            evidence: Evidence::default(),
            config,
        });
        let worker = Arc::new(Worker::new(board.clone())?.into());
        Ok(Self { inner: Arc::new(Inner { board, worker }) })
    }

    /// The current token. It asks Clear only if there is no good one.
    ///
    /// Use it as a start-up check, or where the layer cannot go. Call it for each use, because the
    /// next refresh revokes what it returned. Cancelling it loses nothing.
    ///
    /// # Errors
    ///
    /// The reason why there is no usable token. While the manager must hold back, that error comes
    /// at once, with [`Error::retry_at`].
    pub async fn token(&self) -> Result<Token, Error> {
        Ok(self.usable_token().await?.live.token)
    }

    /// The current token, once any refresh that is due or under way has ended.
    ///
    /// It checks the store each time. Use it where a 401 cannot be retried. A short-lived process
    /// can call it before it exits, so that it does not abandon a token request.
    ///
    /// # Errors
    ///
    /// As for [`token`](Self::token).
    pub async fn settled_token(&self) -> Result<Token, Error> {
        Ok(self.within_limit(self.ask_worker(Need::Settled)).await?.live.token)
    }

    /// Replaces the token, which revokes it for everyone. Use it when a token has leaked.
    ///
    /// Replicas on the same store pick up the new one. There is no need to call this after a 401.
    ///
    /// # Errors
    ///
    /// As for [`token`](Self::token), and also if the budget or a back-off forbids a request now.
    pub async fn rotate(&self) -> Result<Token, Error> {
        let need = Need::Rotation { of: None };
        Ok(self.within_limit(self.ask_worker(need)).await?.live.token)
    }

    /// What this manager knows now. It does no I/O, so it suits a health check.
    pub fn status(&self) -> Status {
        self.board().slot.load().status()
    }

    /// The status by the store's record, even if this manager has not been used. It writes nothing
    /// and asks Clear for nothing.
    ///
    /// # Errors
    ///
    /// If the secret or the record cannot be read.
    pub async fn stored_status(&self) -> Result<Status, Error> {
        waiting::require_runtime()?;
        let config = self.config();
        let mut clock = Clock::new(config.wall_clock.clone());
        let ledger = Ledger::new(config, config.secret.read().await?, Record::default())?;
        let record = ledger.peek(&mut clock).await?;
        Ok(Status::new(config, &record, record.token.as_ref(), None, &clock))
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
        &self.config().scope
    }

    #[inline]
    pub(crate) fn config(&self) -> &Config {
        &self.board().config
    }

    #[inline]
    fn board(&self) -> &Board {
        &self.inner.board
    }
}

impl Drop for Inner {
    fn drop(&mut self) {
        self.board.inbox.close();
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
