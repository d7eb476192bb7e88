//! This replica's estimate of Clear's clock.
//!
//! Expiry times and the quota's midnight are by Clear's clock, and this machine's may be hours off. So
//! the estimate runs on the monotonic clock, and the `Date` header of a token reply corrects it. Only
//! one replica sees that header. It tells the others through the record, as an offset from the store's
//! clock, which they all can read.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use tokio::time::Instant;

use super::record::Record;
use crate::{
    policy::{Correction, Now},
    util::time::Time,
};

/// `Date` drops the fraction of a second.
const DATE_STEP: Duration = Duration::from_secs(1);

pub(crate) type WallClock = Arc<dyn Fn() -> SystemTime + Send + Sync>;

#[derive(Clone)]
pub(crate) struct Clock {
    wall: WallClock,
    start: Instant,
    /// Clear's time at `start`.
    epoch: Time,
    /// Clear's clock minus the local wall clock, in milliseconds.
    wall_offset: i64,
    /// The record's offset when it was last followed, if it ever was.
    followed: Option<Option<i64>>,
}

impl Clock {
    pub fn new(wall: WallClock) -> Self {
        Self { start: Instant::now(), epoch: wall().into(), wall_offset: 0, followed: None, wall }
    }

    pub fn wall(&self) -> Time {
        (self.wall)().into()
    }

    pub fn now(&self) -> Now {
        let steady = self.epoch + self.start.elapsed();
        Now { latest: steady.max(self.wall().shifted(self.wall_offset)), steady }
    }

    /// The monotonic time at which Clear's clock shows `time`, unless that is too far off to hold.
    pub fn instant(&self, time: Time) -> Option<Instant> {
        Instant::now().checked_add(time.since(self.now().latest))
    }

    /// Corrects the clock by the `Date` of a reply that took `round_trip`. The header has only whole
    /// seconds, so an estimate that agrees with it is more exact, and is kept.
    pub fn set(&mut self, date: Time, round_trip: Duration) -> Correction {
        let Now { latest, steady } = self.now();
        let fits = |time: &Time| (date..=date + DATE_STEP + round_trip).contains(time);
        // Otherwise take the end of that second, which at worst drops a token a little early.
        let now = [steady, latest].into_iter().find(fits).unwrap_or(date + DATE_STEP);
        let by_millis = now.offset_from(steady);
        self.adjust(by_millis, now);
        Correction { now, by_millis }
    }

    /// Corrects the clock by a record that was read at `store_time`.
    pub(super) fn follow(&mut self, record: &Record, store_time: Time) {
        let told = store_time.shifted(record.clock_offset.unwrap_or(0)).max(record.written_at);
        let before = self.now().steady;
        let own = before.max(record.written_at);
        let steady = match (self.followed, record.clock_offset) {
            // Until now we had only this machine's clock, or the store's.
            (None, _) | (Some(None), Some(_)) => told,
            // Another replica has seen a `Date` since. That may put the steady clock back, but not
            // forward past the last write, which would refill the budget.
            (Some(seen), offset) if seen != offset => own.min(told),
            _ => own,
        };
        self.followed = Some(record.clock_offset);
        self.adjust(steady.offset_from(before), told);
    }

    fn adjust(&mut self, steady_by_millis: i64, latest: Time) {
        self.epoch = self.epoch.shifted(steady_by_millis);
        self.wall_offset = latest.offset_from(self.wall());
    }
}
