//! Waits for another replica's token request, and takes over if it never ends.

use std::time::Duration;

use tokio::time::Instant;

use crate::{
    error::Error,
    manager::{
        clock::Clock,
        ledger::{LEASE, Ledger},
    },
};

/// The age, by the store's own clock, at which a lease is surely over.
const OVERDUE: Duration = LEASE.saturating_add(Duration::from_secs(3));
/// How long such a lease is watched.
const GLANCE: Duration = Duration::from_secs(1);

const SHORTEST_POLL: Duration = Duration::from_millis(10);
const LONGEST_POLL: Duration = Duration::from_millis(250);

/// A lease is judged by how long this replica has watched it, so no two clocks need agree.
#[derive(Default)]
pub(super) struct LeaseWatch {
    watching: Option<(u64, Instant)>,
    last_outage: Option<Instant>,
}

impl LeaseWatch {
    /// Returns how soon to look again.
    pub async fn follow(
        &mut self,
        lease: u64,
        ledger: &mut Ledger,
        clock: &Clock,
    ) -> Result<Duration, Error> {
        self.watching.take_if(|(watched, _)| *watched != lease);
        let watched_for = self.watching.get_or_insert((lease, Instant::now())).1.elapsed();
        // Otherwise an idle replica would be late, and a job shorter than a lease locked out for good.
        let is_orphan = ledger.lease_age().is_some_and(|age| age > OVERDUE)
            && self.last_outage.is_none_or(|time| time.elapsed() > LEASE);
        if watched_for < if is_orphan { GLANCE } else { LEASE } {
            return Ok((watched_for / 4).clamp(SHORTEST_POLL, LONGEST_POLL));
        }
        ledger.break_lease(clock).await?;
        Ok(Duration::ZERO)
    }

    /// While the store is down the holder cannot save either, so that time does not count.
    pub fn interrupt(&mut self) {
        *self = Self { watching: None, last_outage: Some(Instant::now()) };
    }
}
