//! Which requests succeed, gathered without a lock.
//!
//! Each refusal and each new token takes the next sequence number, and each request notes the latest
//! number as it leaves. A success with number *n* so shows that the token was accepted after event
//! *n*. In steady traffic all of this is only read, so it costs no contention.

use std::sync::atomic::{
    AtomicBool, AtomicU64,
    Ordering::{Relaxed, SeqCst},
};

use super::route::{Route, RouteId};

/// More routes than Clear has in any one product. Past this, the least recent are forgotten.
pub(super) const ROUTES: usize = 64;
/// How many cells a route may be in.
const PROBES: usize = 8;
/// A cell holds the top bits of a route's hash, and in these bits its latest sequence number.
const SEQUENCE_MASK: u64 = (1 << 44) - 1;

#[derive(Debug)]
pub(crate) struct Successes {
    sequence: AtomicU64,
    /// The highest number that any success has had.
    latest: AtomicU64,
    /// The worker is holding refusals, and wants to hear of a success.
    watched: AtomicBool,
    routes: [AtomicU64; ROUTES],
}

impl Default for Successes {
    fn default() -> Self {
        Self {
            sequence: AtomicU64::new(0),
            latest: AtomicU64::new(0),
            watched: AtomicBool::new(false),
            routes: [const { AtomicU64::new(0) }; ROUTES],
        }
    }
}

impl Successes {
    /// The number for a request that leaves now.
    #[inline]
    pub fn sequence(&self) -> u64 {
        self.sequence.load(SeqCst)
    }

    pub fn next_sequence(&self) -> u64 {
        self.sequence.fetch_add(1, SeqCst) + 1
    }

    /// Notes a success, and says whether the worker should be woken for it.
    #[inline(always)]
    pub fn record(&self, sequence: u64, route: Route<'_>) -> bool {
        let id = route.literal_id();
        let is_known = self.routes[first_cell(id)].load(Relaxed) == tag(id) | sequence;
        !is_known && self.record_news(sequence, route.id())
    }

    fn record_news(&self, sequence: u64, route: RouteId) -> bool {
        let entry = tag(route) | (sequence & SEQUENCE_MASK);
        match self.cell_of(route) {
            Some((_, latest)) if latest >= sequence => return false,
            Some((cell, _)) => drop(cell.fetch_max(entry, SeqCst)),
            None => {
                let oldest = self.cells(route).min_by_key(|it| it.load(Relaxed) & SEQUENCE_MASK);
                oldest.inspect(|cell| cell.store(entry, SeqCst));
            }
        }
        self.latest.fetch_max(sequence, SeqCst);
        self.watched.load(SeqCst)
    }

    pub fn latest(&self) -> u64 {
        self.latest.load(SeqCst)
    }

    /// `None` for a route that is not known to have worked.
    pub(super) fn latest_on(&self, route: RouteId) -> Option<u64> {
        self.cell_of(route).map(|(_, latest)| latest)
    }

    /// Set before refusals are judged, so that a success is either seen then or wakes the worker.
    pub fn set_watched(&self, watched: bool) {
        self.watched.store(watched, SeqCst);
    }

    fn cell_of(&self, route: RouteId) -> Option<(&AtomicU64, u64)> {
        self.cells(route).find_map(|cell| {
            let entry = cell.load(SeqCst);
            (entry & !SEQUENCE_MASK == tag(route)).then_some((cell, entry & SEQUENCE_MASK))
        })
    }

    fn cells(&self, route: RouteId) -> impl Iterator<Item = &AtomicU64> {
        (0..PROBES).map(move |probe| &self.routes[(first_cell(route) + probe) % ROUTES])
    }
}

/// Never zero, which is an empty cell.
#[inline(always)]
fn tag(route: RouteId) -> u64 {
    route.0 & !SEQUENCE_MASK | 1 << 63
}

#[inline(always)]
fn first_cell(route: RouteId) -> usize {
    (route.0 >> 38) as usize % ROUTES
}
