//! Puts any [`Store`] behind one type, so that the manager is not generic over its store.
//!
//! Every call that a manager makes passes through [`AnyStore`], which turns a store's error, panic
//! or hang into the crate's own error.

use std::{fmt, sync::Arc, time::Duration};

use futures_util::future::BoxFuture;
use tower::BoxError;

use super::{Kind, RecordKey, Snapshot, Store, timeout::REPLY_TIMEOUT};
use crate::{
    error::{self, Error, ErrorKind},
    util::untrusted,
};

/// A last resort for the built-in stores. It is longer than their own limits, whose errors say more.
const SELF_TIMED_LIMIT: Duration = Duration::from_secs(75);

/// The store that [`open`](super::open) chose. Clones share it, and its connections.
#[derive(Clone, Debug)]
pub struct OpenedStore(pub(crate) AnyStore);

impl Store for OpenedStore {
    async fn load(&self, key: &str) -> Result<Snapshot, BoxError> {
        self.0.store.load(key).await
    }

    async fn swap(&self, key: &str, old: Option<&[u8]>, new: &[u8]) -> Result<bool, BoxError> {
        self.0.store.swap(key, old, new).await
    }

    fn __kind(&self) -> Kind {
        self.0.kind
    }

    async fn __probe(&self, key: RecordKey<'_>) -> Result<(), BoxError> {
        self.0.store.probe(key).await
    }
}

#[derive(Clone)]
pub(crate) struct AnyStore {
    store: Arc<dyn DynStore>,
    kind: Kind,
}

impl AnyStore {
    pub fn new<S: Store>(store: S) -> Self {
        Self { kind: store.__kind(), store: Arc::new(store) }
    }

    /// Whether other processes can see the store.
    pub fn is_shared(&self) -> bool {
        self.kind != Kind::Memory
    }

    pub async fn load(&self, key: &str) -> Result<Snapshot, Error> {
        self.call("read", 1, self.store.load(key)).await
    }

    pub async fn swap(&self, key: &str, old: Option<&[u8]>, new: &[u8]) -> Result<bool, Error> {
        self.call("write to", 1, self.store.swap(key, old, new)).await
    }

    /// Fails if the record under `key` could not be saved.
    pub async fn probe(&self, key: &str) -> Result<(), Error> {
        self.call("write to", 4, self.store.probe(RecordKey(key))).await
    }

    /// `replies` is how many loads and swaps `work` makes on a user's own store.
    async fn call<T>(&self, verb: &str, replies: u32, work: Pending<'_, T>) -> Result<T, Error> {
        let limit = match self.kind {
            Kind::SelfTimed => SELF_TIMED_LIMIT,
            Kind::Memory | Kind::Custom => REPLY_TIMEOUT * replies,
        };
        untrusted::bounded(limit, work).await.map_err(|error| {
            let cause = error::flatten(&*error);
            Error::new(ErrorKind::Store, format!("could not {verb} the token store: {cause}"))
        })
    }
}

impl fmt::Debug for AnyStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.is_shared() { "shared" } else { "memory" })
    }
}

type Pending<'a, T> = BoxFuture<'a, Result<T, BoxError>>;

/// [`Store`] with boxed futures, which can be a trait object.
trait DynStore: Send + Sync {
    fn load<'a>(&'a self, key: &'a str) -> Pending<'a, Snapshot>;
    fn swap<'a>(&'a self, key: &'a str, old: Option<&'a [u8]>, new: &'a [u8]) -> Pending<'a, bool>;
    fn probe<'a>(&'a self, key: RecordKey<'a>) -> Pending<'a, ()>;
}

impl<S: Store> DynStore for S {
    fn load<'a>(&'a self, key: &'a str) -> Pending<'a, Snapshot> {
        Box::pin(async move { Store::load(self, key).await })
    }

    fn swap<'a>(&'a self, key: &'a str, old: Option<&'a [u8]>, new: &'a [u8]) -> Pending<'a, bool> {
        Box::pin(async move { Store::swap(self, key, old, new).await })
    }

    fn probe<'a>(&'a self, key: RecordKey<'a>) -> Pending<'a, ()> {
        Box::pin(async move { self.__probe(key).await })
    }
}
