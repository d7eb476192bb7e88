//! Which requests succeed, gathered without a lock.
//!
//! Each 401 and each new token draws a ticket, and each request notes the last ticket as it leaves.
//! A success then vouches for the token as of that ticket: it was alive after that 401. In steady
//! traffic all of this is only read, so it costs no contention.

use std::{
    hash::{DefaultHasher, Hash, Hasher},
    sync::atomic::{
        AtomicBool, AtomicU64,
        Ordering::{Relaxed, SeqCst},
    },
};

use crate::policy::Route;

#[derive(Debug, Default)]
pub(super) struct Evidence {
    last_ticket: AtomicU64,
    accepted: AtomicU64,
    /// The worker is holding 401s, and wants to hear of a success.
    watched: AtomicBool,
    /// Some route refuses good tokens, so it is worth knowing which do not.
    wary: AtomicBool,
    /// Hashes of paths that have succeeded. A collision only forgets one.
    proven: [AtomicU64; 32],
}

impl Evidence {
    #[inline]
    pub fn last_ticket(&self) -> u64 {
        self.last_ticket.load(SeqCst)
    }

    pub fn draw_ticket(&self) -> u64 {
        self.last_ticket.fetch_add(1, SeqCst) + 1
    }

    /// The latest ticket that a success has vouched for.
    pub fn accepted(&self) -> u64 {
        self.accepted.load(SeqCst)
    }

    /// Notes a success, and says whether the worker should be woken for it.
    #[inline]
    pub fn accept(&self, ticket: u64, path: &[u8]) -> bool {
        if self.wary.load(Relaxed) {
            let (cell, hash) = self.cell(path);
            cell.store(hash, Relaxed);
        }
        self.accepted() < ticket
            && self.accepted.fetch_max(ticket, SeqCst) < ticket
            && self.watched.load(SeqCst)
    }

    pub fn route(&self, path: &[u8]) -> Route {
        match self.cell(path) {
            (cell, hash) if cell.load(Relaxed) == hash => Route::Proven,
            _ => Route::Unproven,
        }
    }

    pub fn disprove(&self, path: &[u8]) {
        let (cell, hash) = self.cell(path);
        let _ = cell.compare_exchange(hash, 0, Relaxed, Relaxed);
    }

    pub fn set_watched(&self, watched: bool) {
        self.watched.store(watched, SeqCst);
    }

    pub fn set_wary(&self, wary: bool) {
        self.wary.store(wary, Relaxed);
    }

    fn cell(&self, path: &[u8]) -> (&AtomicU64, u64) {
        let mut hasher = DefaultHasher::new();
        for segment in path.split(|&byte| byte == b'/') {
            // One with a digit is taken for an id, so that all of a route's paths count as one.
            Some(segment).filter(|it| !it.iter().any(u8::is_ascii_digit)).hash(&mut hasher);
        }
        let hash = hasher.finish();
        (&self.proven[hash as usize % self.proven.len()], hash)
    }
}
