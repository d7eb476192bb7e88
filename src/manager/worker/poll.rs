//! How long an idle worker sleeps before it reads the store again.
//!
//! Thousands of workspaces would keep a store busy for nothing, so the more of them a runtime has,
//! the longer each one sleeps. A caller with a refusal or no token always wakes its worker at once.

use std::{
    sync::{Arc, Mutex, Weak},
    time::Duration,
};

use tokio::{runtime, time::Instant};

use crate::{
    limits::{LONE_POLL, LONGEST_SHARED_POLL, POLL_PER_WORKSPACE, SHARED_POLL},
    util::{random, sync::lock},
};

/// For each runtime, a value that each of its workers on a shared store holds a reference to.
static COUNTERS: Mutex<Vec<(runtime::Id, Weak<()>)>> = Mutex::new(Vec::new());

pub(super) struct Poll {
    /// `None` on a store that is not shared.
    counter: Option<Arc<()>>,
    started: Instant,
    offset_millis: u64,
}

impl Poll {
    pub fn new(runtime: runtime::Id, is_shared: bool) -> Self {
        let counter = is_shared.then(|| {
            let mut counters = lock(&COUNTERS);
            counters.retain(|(_, counter)| counter.strong_count() > 0);
            let existing = counters.iter().find(|(id, _)| *id == runtime);
            existing.and_then(|(_, counter)| counter.upgrade()).unwrap_or_else(|| {
                let counter = Arc::new(());
                counters.push((runtime, Arc::downgrade(&counter)));
                counter
            })
        });
        Self { counter, started: Instant::now(), offset_millis: random::unique() >> 32 }
    }

    pub fn longest_pause(&self) -> Duration {
        let Some(counter) = &self.counter else { return LONE_POLL };
        let workers = u32::try_from(Arc::strong_count(counter)).unwrap_or(u32::MAX);
        let period = (POLL_PER_WORKSPACE * workers).min(LONGEST_SHARED_POLL);
        if period <= SHARED_POLL {
            return SHARED_POLL;
        }
        // Each has its own moment in the period, or those that started together would read together.
        let elapsed = self.started.elapsed().as_millis() as u64 + self.offset_millis;
        period - Duration::from_millis(elapsed % period.as_millis() as u64)
    }
}
