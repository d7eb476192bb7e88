//! Tells a store that has stopped from one that is busy.
//!
//! When thousands of managers ask at once, a call may wait for seconds behind the others. That is no
//! fault of the store's. So the built-in stores time the silence, and not the call.

use std::{pin::pin, time::Duration};

use tokio::time::{Instant, timeout};

/// How long a store may be silent before a call fails.
pub(super) const TIMEOUT: Duration = Duration::from_secs(3);

/// Ends a wait that other calls' progress would keep alive for ever.
pub(super) const LONGEST_WAIT: Duration = Duration::from_secs(25);

const CHECK_INTERVAL: Duration = Duration::from_millis(250);

/// One late check may only mean that this process was too busy to send or to read.
const FEWEST_CHECKS: u32 = 3;

/// Runs `work`, but gives `None` once `progress` has kept one value for `limit`.
pub(super) async fn unless_stalled<T>(
    limit: Duration,
    progress: impl Fn() -> u64,
    work: impl Future<Output = T>,
) -> Option<T> {
    let (mut work, start) = (pin!(work), Instant::now());
    let (mut seen, mut since, mut checks) = (progress(), start, 0);
    while (since.elapsed() < limit || checks < FEWEST_CHECKS) && since - start < LONGEST_WAIT {
        if let Ok(output) = timeout(CHECK_INTERVAL, &mut work).await {
            return Some(output);
        }
        checks += 1;
        let latest = progress();
        if latest != seen {
            (seen, since, checks) = (latest, Instant::now(), 0);
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use std::future::pending;

    use super::*;

    /// How long a call waits whose store makes progress for `busy` seconds.
    async fn wait(busy: u64) -> u64 {
        let start = Instant::now();
        let progress = || start.elapsed().as_secs().min(busy);
        assert_eq!(unless_stalled(TIMEOUT, progress, pending::<()>()).await, None);
        start.elapsed().as_secs()
    }

    #[tokio::test(start_paused = true)]
    async fn only_silence_counts_up_to_a_limit() {
        assert_eq!([wait(0).await, wait(10).await, wait(1000).await], [3, 13, 25]);
    }
}
