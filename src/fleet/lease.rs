//! Who may ask Clear. A replica takes the lease by a swap, and renews it while it waits for the
//! reply. The others watch, and break a lease that is no longer renewed.

use std::time::Duration;

use tokio::time::Instant;

use crate::{
    limits::{LEASE, LEASE_OVERDUE, LONGEST_LEASE_POLL, OVERDUE_WATCH, SHORTEST_LEASE_POLL},
    policy::{Budget, Reason},
    util::random,
};

const RENEWAL_BITS: u64 = 0xFFFF;

/// The high bits name a lease, and the low bits count its renewals. A watcher of any release takes
/// each renewal for a new lease, and starts its wait again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct LeaseId(pub u64);

impl LeaseId {
    pub fn random() -> Self {
        Self(random::unique())
    }

    pub fn renewed(self) -> Self {
        Self(self.0 & !RENEWAL_BITS | self.0.wrapping_add(1) & RENEWAL_BITS)
    }

    pub fn is_renewal_of(self, other: Self) -> bool {
        self.0 & !RENEWAL_BITS == other.0 & !RENEWAL_BITS
    }
}

/// The right to one token request, which has been counted.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Lease {
    pub(super) id: LeaseId,
    pub serial: i64,
    pub reason: Reason,
    pub(super) budget_before: Budget,
    pub(super) budget_after: Budget,
}

/// Judges another replica's lease by how long this one has watched it, so no two clocks need agree.
#[derive(Default)]
pub(crate) struct LeaseWatch {
    watching: Option<(LeaseId, Instant)>,
    last_outage: Option<Instant>,
}

impl LeaseWatch {
    /// How soon to look again, or `None` if the lease is over. `age` is by the store's clock.
    pub fn next_look(&mut self, lease: LeaseId, age: Option<Duration>) -> Option<Duration> {
        self.watching.take_if(|(watched, _)| *watched != lease);
        let watched_for = self.watching.get_or_insert((lease, Instant::now())).1.elapsed();
        // Otherwise an idle replica would be late, and a job shorter than a lease locked out for good.
        let is_overdue = age.is_some_and(|age| age > LEASE_OVERDUE) && !self.saw_outage(LEASE);
        let patience = if is_overdue { OVERDUE_WATCH } else { LEASE };
        (watched_for < patience)
            .then(|| (watched_for / 4).clamp(SHORTEST_LEASE_POLL, LONGEST_LEASE_POLL))
    }

    /// While the store is down the holder cannot renew either, so that time does not count.
    pub fn note_outage(&mut self) {
        *self = Self { watching: None, last_outage: Some(Instant::now()) };
    }

    pub fn saw_outage(&self, within: Duration) -> bool {
        self.last_outage.is_some_and(|time| time.elapsed() <= within)
    }
}
