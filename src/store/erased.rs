//! Any store behind one type, with a time limit and the crate's error.

use std::{fmt, sync::Arc};

use futures_util::future::BoxFuture;
use tower::BoxError;

use super::{Kind, Snapshot, Store, stall};
use crate::{
    error::{self, Error, ErrorKind},
    util::untrusted,
};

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

    /// Whether other processes can see it.
    pub fn is_shared(&self) -> bool {
        self.kind != Kind::Memory
    }

    pub async fn load(&self, key: &str) -> Result<Snapshot, Error> {
        self.attempt("read", self.store.load(key)).await
    }

    pub async fn swap(&self, key: &str, old: Option<&[u8]>, new: &[u8]) -> Result<bool, Error> {
        self.attempt("write to", self.store.swap(key, old, new)).await
    }

    async fn attempt<T>(&self, verb: &str, work: Pending<'_, T>) -> Result<T, Error> {
        let limit = match self.kind {
            // Out of the way of its own limits, whose errors say more.
            Kind::SelfTimed => stall::LONGEST_WAIT * 3,
            Kind::Memory | Kind::Custom => stall::TIMEOUT,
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

trait DynStore: Send + Sync {
    fn load<'a>(&'a self, key: &'a str) -> Pending<'a, Snapshot>;
    fn swap<'a>(&'a self, key: &'a str, old: Option<&'a [u8]>, new: &'a [u8]) -> Pending<'a, bool>;
}

impl<S: Store> DynStore for S {
    fn load<'a>(&'a self, key: &'a str) -> Pending<'a, Snapshot> {
        Box::pin(async move { Store::load(self, key).await })
    }

    fn swap<'a>(&'a self, key: &'a str, old: Option<&'a [u8]>, new: &'a [u8]) -> Pending<'a, bool> {
        Box::pin(async move { Store::swap(self, key, old, new).await })
    }
}
