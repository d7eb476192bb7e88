//! The bound on what all of a process's recordings hold together.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

static LIMIT: AtomicUsize = AtomicUsize::new(256 * 1024 * 1024);
static RESERVED: AtomicUsize = AtomicUsize::new(0);

pub(super) fn limit() -> usize {
    LIMIT.load(Relaxed)
}

pub(super) fn set_limit(bytes: usize) {
    LIMIT.store(bytes, Relaxed);
}

/// One recording's share of the limit. Dropping it gives the share back.
#[derive(Default)]
pub(super) struct Reservation(usize);

impl Reservation {
    pub fn len(&self) -> usize {
        self.0
    }

    /// Says whether there was room.
    #[must_use]
    pub fn grow(&mut self, bytes: usize) -> bool {
        let within_limit = |total: usize| total.checked_add(bytes).filter(|&it| it <= limit());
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
