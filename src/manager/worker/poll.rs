//! How long an idle worker sleeps before it reads the store again.
//!
//! An idle worker reads the store to learn of other replicas' tokens, and to refill a store that has
//! lost the record. A caller with a 401 or no token always wakes it at once.
//!
//! One fixed interval would not do. At 10 s, 10,000 idle workspaces would read the store 1,000 times a
//! second, where this module makes it 182. At 55 s, a lone replica would take that long to notice a
//! wiped store or a dead lease holder. So the interval grows with the number of workers on the runtime.

use std::{
    sync::{Arc, Mutex, Weak},
    time::Duration,
};

use tokio::{runtime, time::Instant};

use crate::util::{random, sync::lock};

/// The interval on a shared store, for up to about 180 workspaces.
const SHARED_POLL: Duration = Duration::from_secs(10);
/// Beyond that, the interval is this much for each workspace.
const POLL_PER_WORKSPACE: Duration = Duration::from_millis(55);
/// The longest interval, which still notices a changed secret within a minute.
pub(super) const LONGEST_SHARED_POLL: Duration = Duration::from_secs(55);
/// The interval on the memory store. Timers stop during a suspend, and this is how soon we notice one.
const LONE_POLL: Duration = Duration::from_secs(45);

/// Counts each runtime's workers on shared stores: each of them holds a reference to the same `Arc`.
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
        // Each worker has its own offset in the period. Otherwise those that started together would
        // all read at once.
        let elapsed = self.started.elapsed().as_millis() as u64 + self.offset_millis;
        period - Duration::from_millis(elapsed % period.as_millis() as u64)
    }
}
