//! The default store: a map in memory, which only this process can see.

use std::{
    collections::HashMap,
    fmt,
    sync::{Arc, LazyLock, Mutex},
};

use tower::BoxError;

use super::{Kind, RecordKey, Snapshot, Store};
use crate::util::sync::lock;

/// Keeps records in memory. Clones share them.
///
/// A manager that is given no store uses one that the whole process shares. So two managers built
/// from one secret share a token and a budget, and neither outlives the process.
#[derive(Clone)]
pub struct MemoryStore {
    values: Arc<Mutex<HashMap<String, Vec<u8>>>>,
}

impl MemoryStore {
    /// The store that the whole process shares.
    pub fn process_wide() -> Self {
        static STORE: LazyLock<MemoryStore> = LazyLock::new(MemoryStore::isolated);
        STORE.clone()
    }

    /// An empty store of its own, for tests. Its managers revoke the tokens of any others that
    /// have the same secret.
    pub fn isolated() -> Self {
        Self { values: Arc::default() }
    }
}

impl Store for MemoryStore {
    async fn load(&self, key: &str) -> Result<Snapshot, BoxError> {
        Ok(Snapshot::new(lock(&self.values).get(key).cloned()))
    }

    async fn swap(&self, key: &str, old: Option<&[u8]>, new: &[u8]) -> Result<bool, BoxError> {
        let mut values = lock(&self.values);
        let unchanged = values.get(key).map(Vec::as_slice) == old;
        if unchanged {
            values.insert(key.to_owned(), new.to_vec());
        }
        Ok(unchanged)
    }

    fn __kind(&self) -> Kind {
        Kind::Memory
    }

    async fn __probe(&self, _: RecordKey<'_>) -> Result<(), BoxError> {
        Ok(())
    }
}

impl fmt::Debug for MemoryStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MemoryStore").finish_non_exhaustive()
    }
}
