//! How long a store may take, and how a slow store is told from one that is down.
//!
//! A plain time-out on each call cannot tell them apart. A call waits behind those of other
//! managers, and a login takes up to six round trips, so a server that answers in 2 s can need many
//! times that for one call. The built-in stores therefore limit how long the store is *silent*, and
//! keep waiting while it answers anything at all.

use std::{
    pin::pin,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use tokio::time::{Instant, timeout};
use tower::BoxError;

/// How long a store may take over one reply.
///
/// A longer limit would not help. A lease lasts 15 s, and its holder renews it 3 s after the last
/// renewal with a read and a write, so replies much slower than this would let the lease lapse.
pub(super) const REPLY_TIMEOUT: Duration = Duration::from_secs(5);

/// Ends the wait for a reply that never comes, from a store that keeps answering other calls.
const LONGEST_WAIT: Duration = Duration::from_secs(25);

const CHECK_INTERVAL: Duration = Duration::from_millis(250);

/// If this process was paused or overloaded, the limit may pass before it has even sent its request
/// or read the reply. So the store must also be found silent at this many checks in a row.
const FEWEST_CHECKS: u32 = 3;

/// Counts a store's signs of life, for the calls that are waiting on it.
#[derive(Default)]
pub(super) struct Progress(AtomicU64);

impl Progress {
    pub fn advance(&self) {
        self.0.fetch_add(1, Relaxed);
    }

    /// Runs `work`, and gives up once there has been no progress for `limit`.
    pub async fn wait<T>(
        &self,
        limit: Duration,
        work: impl Future<Output = T>,
    ) -> Result<T, NoAnswer> {
        let (mut work, start) = (pin!(work), Instant::now());
        let (mut seen, mut silent_since, mut checks) = (self.0.load(Relaxed), start, 0);
        while silent_since.elapsed() < limit || checks < FEWEST_CHECKS {
            if let Ok(output) = timeout(CHECK_INTERVAL, &mut work).await {
                return Ok(output);
            }
            checks += 1;
            let count = self.0.load(Relaxed);
            if count != seen {
                (seen, silent_since, checks) = (count, Instant::now(), 0);
                if start.elapsed() >= LONGEST_WAIT {
                    return Err(NoAnswer(LONGEST_WAIT));
                }
            }
        }
        Err(NoAnswer(limit))
    }
}

/// A wait that was given up, with the limit that it reached.
#[derive(Debug, PartialEq)]
pub(super) struct NoAnswer(pub Duration);

impl From<NoAnswer> for BoxError {
    fn from(NoAnswer(limit): NoAnswer) -> Self {
        format!("no answer within {limit:?}").into()
    }
}

#[cfg(test)]
mod tests {
    use std::future::pending;

    use tokio::time::sleep;

    use super::*;

    /// How long an unanswered call waits, if the store answers others for `busy` seconds.
    async fn seconds_waited(busy: u64) -> u64 {
        let (progress, start) = (Progress::default(), Instant::now());
        let never_answered = async {
            for _ in 0..busy {
                sleep(Duration::from_secs(1)).await;
                progress.advance();
            }
            pending::<()>().await;
        };
        progress.wait(REPLY_TIMEOUT, never_answered).await.unwrap_err();
        start.elapsed().as_secs()
    }

    #[tokio::test(start_paused = true)]
    async fn only_silence_counts_up_to_a_limit() {
        assert_eq!(seconds_waited(0).await, 5);
        assert_eq!(seconds_waited(10).await, 15);
        assert_eq!(seconds_waited(1000).await, 25);
    }
}
