//! Any store behind one type, with a time limit and the crate's error.

use std::{any::TypeId, fmt, sync::Arc, time::Duration};

use futures_util::future::BoxFuture;
use tower::BoxError;

use super::{MemoryStore, Snapshot, Store};
use crate::{
    error::{self, Error, ErrorKind},
    util::untrusted,
};

pub(super) const TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Clone)]
pub(crate) struct AnyStore {
    store: Arc<dyn DynStore>,
    shared: bool,
}

impl AnyStore {
    pub fn new<S: Store>(store: S) -> Self {
        Self { store: Arc::new(store), shared: TypeId::of::<S>() != TypeId::of::<MemoryStore>() }
    }

    /// Whether other processes can see it.
    pub fn is_shared(&self) -> bool {
        self.shared
    }

    pub async fn load(&self, key: &str) -> Result<Snapshot, Error> {
        attempt("read", self.store.load(key)).await
    }

    pub async fn swap(&self, key: &str, old: Option<&[u8]>, new: &[u8]) -> Result<bool, Error> {
        attempt("write to", self.store.swap(key, old, new)).await
    }
}

impl fmt::Debug for AnyStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.shared { "shared" } else { "memory" })
    }
}

async fn attempt<T>(verb: &str, work: Pending<'_, T>) -> Result<T, Error> {
    untrusted::bounded(TIMEOUT, work).await.map_err(|error| {
        let cause = error::flatten(&*error);
        let message = format!(
            "could not {verb} the token store: {cause}; no token is requested until it works again"
        );
        Error::new(ErrorKind::Store, message)
    })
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
