//! This replica's idea of Clear's clock.
//!
//! It runs on the monotonic clock. A reply's `Date` header sets it. Other replicas learn of that
//! through the record, as an offset from the store's clock, which they all can read.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use tokio::time::Instant;

use super::Record;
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

    /// Takes Clear's word, in a reply that took `round_trip`. An estimate that fits the header is
    /// finer than the header, and is kept.
    pub fn set(&mut self, date: Time, round_trip: Duration) -> Correction {
        let Now { latest, steady } = self.now();
        let fits = |time: &Time| (date..=date + DATE_STEP + round_trip).contains(time);
        // Otherwise the late end of the second, which errs toward dropping a token early.
        let now = [steady, latest].into_iter().find(fits).unwrap_or(date + DATE_STEP);
        let by_millis = now.offset_from(steady);
        self.adjust(by_millis, now);
        Correction { now, by_millis }
    }

    /// Takes the fleet's word, from a record that was read at `store_time`.
    pub(super) fn follow(&mut self, record: &Record, store_time: Time) {
        let told = store_time.shifted(record.clock_offset.unwrap_or(0)).max(record.written_at);
        let before = self.now().steady;
        let own = before.max(record.written_at);
        let steady = match (self.followed, record.clock_offset) {
            // Until now there was only a guess.
            (None, _) | (Some(None), Some(_)) => told,
            // Another replica has heard from Clear since.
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
