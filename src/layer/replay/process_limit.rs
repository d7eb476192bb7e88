//! Bounds the memory that all the recorded bodies in a process take together.
//!
//! The limit on each body is not enough: a thousand concurrent uploads could each reach it. So a
//! buffer reserves its bytes from one counter before it copies them.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

static LIMIT: AtomicUsize = AtomicUsize::new(256 * 1024 * 1024);
static RESERVED: AtomicUsize = AtomicUsize::new(0);

pub(super) fn limit() -> usize {
    LIMIT.load(Relaxed)
}

pub(super) fn set_limit(bytes: usize) {
    LIMIT.store(bytes, Relaxed);
}

/// The bytes that one buffer has reserved. Dropping it releases them.
#[derive(Default)]
pub(super) struct Reservation(usize);

impl Reservation {
    pub fn len(&self) -> usize {
        self.0
    }

    /// Reserves `bytes` more if they fit under the limit, and returns whether they did.
    #[must_use]
    pub fn grow(&mut self, bytes: usize) -> bool {
        let within_limit = |total: usize| total.checked_add(bytes).filter(|&sum| sum <= limit());
        let fits = bytes == 0 || RESERVED.fetch_update(Relaxed, Relaxed, within_limit).is_ok();
        if fits {
            self.0 += bytes;
        }
        fits
    }

    pub fn shrink(&mut self, bytes: usize) {
        self.0 -= bytes;
        RESERVED.fetch_sub(bytes, Relaxed);
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        // Most bodies reserve nothing, and need not contend for the counter.
        if self.0 > 0 {
            self.shrink(self.0);
        }
    }
}
