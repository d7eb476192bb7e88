//! Which requests succeed, gathered without a lock.
//!
//! Each refusal and each new token takes the next sequence number, and each request notes the latest
//! number as it leaves. A success with number *n* so shows that the token was accepted after event
//! *n*. In steady traffic all of this is only read, so it costs no contention.
//!
//! Telling a request's route takes time, and routes matter only while a refusal would be doubted. At
//! other times they are noted for a limited number of successes between two of the worker's steps.

use std::sync::atomic::{
    AtomicBool, AtomicU32, AtomicU64,
    Ordering::{Relaxed, SeqCst},
};

use super::route::{Route, RouteId};

/// More routes than Clear has in any one product. Past this, the least recent are forgotten.
pub(super) const ROUTES: usize = 64;
/// How many cells a route may be in.
const PROBES: usize = 8;
/// A cell holds the top bits of a route's hash, and in these bits its latest sequence number.
const SEQUENCE_MASK: u64 = (1 << 44) - 1;
/// More calls than Clear's rate limits allow between two of the worker's steps.
const SAMPLES: u32 = 1024;
const UNLIMITED: u32 = u32::MAX;

#[derive(Debug)]
pub(crate) struct Successes {
    sequence: AtomicU64,
    /// The highest number that any success has had.
    latest: AtomicU64,
    /// The worker is holding refusals, and wants to hear of a success.
    watched: AtomicBool,
    samples_left: AtomicU32,
    routes: [AtomicU64; ROUTES],
}

impl Default for Successes {
    fn default() -> Self {
        Self {
            sequence: AtomicU64::new(0),
            latest: AtomicU64::new(0),
            watched: AtomicBool::new(false),
            samples_left: AtomicU32::new(SAMPLES),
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
        let is_wanted = self.samples_left.load(Relaxed) > 0 || self.latest.load(Relaxed) < sequence;
        is_wanted && self.record_route(sequence, route)
    }

    fn record_route(&self, sequence: u64, route: Route<'_>) -> bool {
        let one_less = |left: u32| left.checked_sub(1).filter(|_| left != UNLIMITED);
        let _ = self.samples_left.fetch_update(Relaxed, Relaxed, one_less);
        let route = route.id();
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

    /// Has the route of every success noted from now on, or else only of a new sample.
    pub fn note_all_routes(&self, all: bool) {
        self.samples_left.store(if all { UNLIMITED } else { SAMPLES }, SeqCst);
    }

    fn cell_of(&self, route: RouteId) -> Option<(&AtomicU64, u64)> {
        self.cells(route).find_map(|cell| {
            let entry = cell.load(SeqCst);
            (entry & !SEQUENCE_MASK == tag(route)).then_some((cell, entry & SEQUENCE_MASK))
        })
    }

    fn cells(&self, route: RouteId) -> impl Iterator<Item = &AtomicU64> {
        (0..PROBES).map(move |probe| &self.routes[(route.0 as usize % ROUTES + probe) % ROUTES])
    }
}

/// Never zero, which is an empty cell.
fn tag(route: RouteId) -> u64 {
    route.0 & !SEQUENCE_MASK | 1 << 63
}
