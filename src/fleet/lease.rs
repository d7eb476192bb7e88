//! The lease, which lets only one replica at a time ask Clear.
//!
//! Two token requests at once would revoke each other's token. So a replica first swaps a lease into
//! the record, and renews it while it waits for the reply. The others watch the lease, and break it if
//! the renewals stop. A dead holder is replaced within 20 s.

use std::time::Duration;

use tokio::time::Instant;

use crate::{
    policy::{Budget, Reason, refusal::Guesses},
    util::{random, time::SECOND},
};

// Every release goes by these first two values, so they cannot change.

/// How long a lease is respected after it was taken or renewed.
const LEASE: Duration = Duration::from_secs(15);
/// The age, by the store's own clock, at which a lease is surely over.
pub(super) const LEASE_OVERDUE: Duration = Duration::from_secs(18);
/// How long an overdue lease is still watched, in case it is the store's clock that has jumped.
const OVERDUE_WATCH: Duration = SECOND;
/// How often a holder renews. One renewal can time out, and the lease still holds.
pub(crate) const LEASE_RENEWAL: Duration = Duration::from_secs(3);
/// How soon a failed renewal is tried again. The others count every moment at which the store works, so
/// a holder must not miss them all because its renewals keep falling on the store's bad moments.
pub(crate) const RENEWAL_RETRY: Duration = Duration::from_millis(250);
/// If taking the lease took longer than this, too little of it is left for a request.
pub(super) const LONGEST_LEASE_WRITE: Duration = Duration::from_secs(10);
/// A lease is polled this often at first, since most token requests take milliseconds.
const SHORTEST_POLL: Duration = Duration::from_millis(10);
/// The longer a lease lasts, the less often it is polled, down to this.
const LONGEST_POLL: Duration = Duration::from_millis(250);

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
#[derive(Clone, Debug)]
pub(crate) struct Lease {
    pub(super) id: LeaseId,
    pub serial: i64,
    pub reason: Reason,
    /// The 401 rule's counts without this request, in case it turns out to have replaced nothing.
    pub(super) guesses_before: Guesses,
    /// The budget before and after this request was charged, so that the charge can be corrected.
    pub(super) budget_before: Budget,
    pub(super) budget_after: Budget,
}

/// Judges another replica's lease by how long this one has watched it, so no two clocks need agree.
#[derive(Default)]
pub(crate) struct LeaseWatch {
    lease: Option<LeaseId>,
    /// For how long a working store has shown that lease with no renewal.
    watched_for: Duration,
    /// `None` if the store has failed since.
    last_look: Option<Instant>,
    last_outage: Option<Instant>,
}

impl LeaseWatch {
    /// How soon to look at `lease` again, or `None` if it should be broken now.
    pub fn next_look(&mut self, lease: LeaseId, is_overdue: bool) -> Option<Duration> {
        let previous_look = self.last_look.replace(Instant::now());
        if self.lease.replace(lease) == Some(lease) {
            self.watched_for += previous_look.map_or(Duration::ZERO, |time| time.elapsed());
        } else {
            self.watched_for = Duration::ZERO;
        }
        // Watching alone is not enough. A job that lives for less than a lease would never see an
        // abandoned one end, and would be locked out for good.
        let limit = if is_overdue && !self.saw_outage(LEASE) { OVERDUE_WATCH } else { LEASE };
        (self.watched_for < limit)
            .then(|| (self.watched_for / 4).clamp(SHORTEST_POLL, LONGEST_POLL))
    }

    /// While the store is down the holder cannot renew either, so that time does not count. The time
    /// before it still does, or a store that fails every few seconds would keep a dead holder's lease.
    pub fn note_outage(&mut self) {
        (self.last_look, self.last_outage) = (None, Some(Instant::now()));
    }

    pub fn saw_outage(&self, within: Duration) -> bool {
        self.last_outage.is_some_and(|time| time.elapsed() <= within)
    }
}
