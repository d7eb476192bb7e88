//! Which requests succeed, noted without a lock, as evidence for the 401 rule.
//!
//! The rule asks questions such as "has this route succeeded since that refusal?". Reading a clock or
//! writing a shared value on every success would slow the layer down. So events are put in order by a
//! *sequence number*. Each refusal and each step of the worker takes the next number, and each request
//! notes the latest one as it leaves. A success with number *n* shows that the token was accepted after
//! event *n*. In steady traffic the numbers change only every few seconds, so most requests only read them.
//!
//! Working out a request's route costs a hash of its path. While the fleet has no guess on record, any
//! refusal is believed and routes hardly matter, so they are noted only for a sample of the successes.

use std::sync::atomic::{
    AtomicBool, AtomicU32, AtomicU64,
    Ordering::{Relaxed, SeqCst},
};

use super::Refusal;
use crate::policy::refusal::{Route, RouteId};

/// A cell holds the top bits of a route's hash, and in these bits its latest sequence number.
const SEQUENCE_MASK: u64 = (1 << 44) - 1;
/// The size of a sample: more calls than Clear's rate limits allow between two of the worker's steps.
const SAMPLES: u32 = 1024;
const UNLIMITED: u32 = u32::MAX;

#[derive(Debug, Default)]
pub(crate) struct Successes {
    sequence: AtomicU64,
    /// The highest number that any success has had.
    latest: AtomicU64,
    /// The worker is holding refusals, and wants to hear of a success.
    watched: AtomicBool,
    samples_left: AtomicU32,
    /// One list of 64 cells, which is more routes than Clear has in any one product. Past that, the least
    /// recent are forgotten. It is in two halves only because longer arrays have no `Default`.
    routes: [[AtomicU64; 32]; 2],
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
    #[inline]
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
            // Two threads may pick the same cell. The route that loses is noted at its next success.
            None => {
                let oldest = self.cells().min_by_key(|cell| cell.load(Relaxed) & SEQUENCE_MASK);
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
    pub fn latest_on(&self, route: RouteId) -> Option<u64> {
        self.cell_of(route).map(|(_, latest)| latest)
    }

    /// Whether the route has worked, or may have and been forgotten.
    pub fn may_have_worked(&self, route: RouteId) -> bool {
        self.latest_on(route).is_some() || self.cells().all(|cell| cell.load(Relaxed) != 0)
    }

    pub fn has_succeeded_since(&self, refusal: Refusal) -> bool {
        self.latest_on(refusal.route) >= Some(refusal.sequence)
    }

    /// Set this before judging refusals. A success then either comes early enough to be seen by the
    /// judging, or late enough to see the flag and wake the worker.
    pub fn set_watched(&self, watched: bool) {
        self.watched.store(watched, SeqCst);
    }

    /// Whether to note the route of every success from now on, or only those of a new sample.
    pub fn note_all_routes(&self, all: bool) {
        self.samples_left.store(if all { UNLIMITED } else { SAMPLES }, SeqCst);
    }

    fn cell_of(&self, route: RouteId) -> Option<(&AtomicU64, u64)> {
        self.cells().find_map(|cell| {
            let entry = cell.load(SeqCst);
            (entry & !SEQUENCE_MASK == tag(route)).then_some((cell, entry & SEQUENCE_MASK))
        })
    }

    fn cells(&self) -> impl Iterator<Item = &AtomicU64> {
        self.routes.iter().flatten()
    }
}

/// Never zero, which is an empty cell.
fn tag(route: RouteId) -> u64 {
    route.0 & !SEQUENCE_MASK | 1 << 63
}
