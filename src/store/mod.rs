//! Where the token is kept, so that restarts and replicas share it.
//!
//! | Store | Shared by |
//! |---|---|
//! | [`MemoryStore`], the default | every manager in this process |
//! | [`FolderStore`] | every process on one host |
//! | `RedisStore`, with the `redis` feature | every machine |
//! | `PostgresStore`, with the `postgres` feature | every machine |
//!
//! [`open`] picks one from a setting's text. For any other database, implement [`Store`].
//!
//! # Example
//!
//! ```
//! use clear_auth::{TokenManager, hosts, store::FolderStore};
//!
//! let tokens = TokenManager::builder(hosts::INDIA_SANDBOX, "the client secret")
//!     .store(FolderStore::new("/var/lib/invoicing/clear-token"))
//!     .build()?;
//! # Ok::<(), clear_auth::Error>(())
//! ```

mod erased;
mod folder;
mod memory;
mod open;
#[cfg(feature = "postgres")]
mod postgres;
mod probe;
#[cfg(feature = "redis")]
mod redis;
#[cfg(any(feature = "postgres", feature = "redis"))]
mod remote;
mod timeout;

use std::{fmt, sync::Arc, time::SystemTime};

use tower::BoxError;

#[cfg(feature = "postgres")]
pub use self::postgres::PostgresStore;
use self::private::{Kind, RecordKey};
#[cfg(feature = "redis")]
pub use self::redis::RedisStore;
pub(crate) use self::{
    erased::AnyStore,
    open::{Location, open_at},
};
pub use self::{erased::OpenedStore, folder::FolderStore, memory::MemoryStore, open::open};

/// A compare-and-swap register for each key.
///
/// Keys are 32 lower-case hex digits. Values are sealed, take a few kilobytes at most, and never
/// repeat, so a value serves as its own version. The manager gives up on a call after 5 s.
///
/// `testing::check_store` checks an implementation.
///
/// # Example
///
/// ```
/// use std::collections::HashMap;
///
/// use clear_auth::store::{Snapshot, Store};
/// use tower::BoxError;
///
/// struct Table(tokio::sync::Mutex<HashMap<String, Vec<u8>>>);
///
/// impl Store for Table {
///     // SELECT value, now() FROM tokens WHERE key = $1
///     async fn load(&self, key: &str) -> Result<Snapshot, BoxError> {
///         Ok(Snapshot::new(self.0.lock().await.get(key).cloned()))
///     }
///
///     // UPDATE tokens SET value = $3 WHERE key = $1 AND value = $2
///     // or, with no old value, INSERT … ON CONFLICT DO NOTHING
///     async fn swap(&self, key: &str, old: Option<&[u8]>, new: &[u8]) -> Result<bool, BoxError> {
///         let mut rows = self.0.lock().await;
///         let unchanged = rows.get(key).map(Vec::as_slice) == old;
///         if unchanged {
///             rows.insert(key.to_owned(), new.to_vec());
///         }
///         Ok(unchanged)
///     }
/// }
/// ```
pub trait Store: Send + Sync + 'static {
    /// Reads the latest value of `key`.
    ///
    /// # Errors
    ///
    /// Whenever the value cannot be read. Reporting it as absent would cost a token request.
    fn load(&self, key: &str) -> impl Future<Output = Result<Snapshot, BoxError>> + Send;

    /// Writes `new` if `key` still holds `old`, as one atomic step, and says whether it did.
    /// `None` stands for no value.
    ///
    /// # Errors
    ///
    /// Whenever the outcome is unknown. The write may still have happened.
    fn swap(
        &self,
        key: &str,
        old: Option<&[u8]>,
        new: &[u8],
    ) -> impl Future<Output = Result<bool, BoxError>> + Send;

    #[doc(hidden)]
    fn __kind(&self) -> Kind {
        Kind::Custom
    }

    /// Fails if the record under this key could not be saved, and leaves that record unchanged.
    #[doc(hidden)]
    fn __probe(&self, _: RecordKey<'_>) -> impl Future<Output = Result<(), BoxError>> + Send {
        probe::swap_probe_key(self)
    }
}

/// Other crates cannot name these types, and so cannot override the hidden methods of [`Store`].
mod private {
    /// What a manager must know about its store.
    #[derive(Clone, Copy, Debug, PartialEq)]
    pub enum Kind {
        /// No other process can see the store.
        Memory,
        /// A built-in shared store, which enforces its own time limits.
        SelfTimed,
        /// The user's own store, on which the manager enforces a time limit.
        Custom,
    }

    #[derive(Clone, Copy, Debug)]
    pub struct RecordKey<'a>(pub &'a str);
}

/// For stores that put the key in a file name or a statement.
fn check_key(key: &str) -> Result<(), BoxError> {
    let is_plain = key.bytes().all(|byte| byte.is_ascii_alphanumeric());
    if is_plain { Ok(()) } else { Err("a key must hold only letters and digits".into()) }
}

impl<S: Store> Store for Arc<S> {
    async fn load(&self, key: &str) -> Result<Snapshot, BoxError> {
        S::load(self, key).await
    }

    async fn swap(&self, key: &str, old: Option<&[u8]>, new: &[u8]) -> Result<bool, BoxError> {
        S::swap(self, key, old, new).await
    }

    fn __kind(&self) -> Kind {
        S::__kind(self)
    }

    async fn __probe(&self, key: RecordKey<'_>) -> Result<(), BoxError> {
        S::__probe(self, key).await
    }
}

/// What [`Store::load`] found.
#[derive(Clone)]
pub struct Snapshot {
    value: Option<Vec<u8>>,
    time: Option<SystemTime>,
}

impl Snapshot {
    /// The key's value, or `None` if it has none.
    pub fn new(value: Option<Vec<u8>>) -> Self {
        Self { value, time: None }
    }

    /// Adds the time by the store's own clock.
    ///
    /// A store that several machines share should give it. They then agree on the token's age and
    /// the quota's rate limit, however wrong their own clocks are.
    #[must_use]
    pub fn with_time(mut self, time: SystemTime) -> Self {
        self.time = Some(time);
        self
    }

    /// The key's value, if it has one.
    pub fn value(&self) -> Option<&[u8]> {
        self.value.as_deref()
    }

    /// The time by the store's clock, if it gave one.
    pub fn time(&self) -> Option<SystemTime> {
        self.time
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Snapshot")
            .field("bytes", &self.value().map(<[u8]>::len))
            .field("time", &self.time)
            .finish()
    }
}
