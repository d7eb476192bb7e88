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

const SHORTEST_POLL: Duration = Duration::from_millis(10);
const LONGEST_POLL: Duration = Duration::from_millis(250);

/// A lease is judged by how long this replica has watched it, so no two clocks need agree.
#[derive(Default)]
pub(super) struct LeaseWatch(Option<(u64, Instant)>);

impl LeaseWatch {
    /// Returns how soon to look again.
    pub async fn follow(
        &mut self,
        lease: u64,
        ledger: &mut Ledger,
        clock: &Clock,
    ) -> Result<Duration, Error> {
        self.0.take_if(|(watched, _)| *watched != lease);
        let watched_for = self.0.get_or_insert((lease, Instant::now())).1.elapsed();
        if watched_for < LEASE {
            return Ok((watched_for / 4).clamp(SHORTEST_POLL, LONGEST_POLL));
        }
        ledger.break_lease(clock).await?;
        Ok(Duration::ZERO)
    }

    /// While the store is down the holder cannot save either, so that time does not count.
    pub fn forget(&mut self) {
        self.0 = None;
    }
}
