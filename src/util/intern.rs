//! Lets managers with equal settings share one copy of them.

use std::sync::{Arc, Mutex, Weak};

use super::sync::lock;

/// The values that are in use. It is a list, because a process has few that differ.
pub(crate) struct Interner<T>(Mutex<Vec<Weak<T>>>);

impl<T> Interner<T> {
    pub const fn new() -> Self {
        Self(Mutex::new(Vec::new()))
    }

    pub fn find(&self, is_wanted: impl Fn(&T) -> bool) -> Option<Arc<T>> {
        lock(&self.0).iter().filter_map(Weak::upgrade).find(|it| is_wanted(it))
    }

    pub fn insert(&self, value: T) -> Arc<T> {
        let (mut in_use, value) = (lock(&self.0), Arc::new(value));
        in_use.retain(|it| it.strong_count() > 0);
        in_use.push(Arc::downgrade(&value));
        value
    }
}
