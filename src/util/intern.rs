//! Lets managers with equal settings share one copy of them.

use std::sync::{Arc, Weak};

/// The values that are in use. It is a list, because a process has few that differ.
pub(crate) struct Interner<T>(Vec<Weak<T>>);

impl<T> Interner<T> {
    pub const fn new() -> Self {
        Self(Vec::new())
    }

    pub fn find(&self, is_wanted: impl Fn(&T) -> bool) -> Option<Arc<T>> {
        self.0.iter().filter_map(Weak::upgrade).find(|value| is_wanted(value))
    }

    pub fn insert(&mut self, value: T) -> Arc<T> {
        let value = Arc::new(value);
        self.0.retain(|known| known.strong_count() > 0);
        self.0.push(Arc::downgrade(&value));
        value
    }
}
