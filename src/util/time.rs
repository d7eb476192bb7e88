//! A point in time whose arithmetic cannot overflow.
//!
//! Times come from Clear's replies and from the store, so they can have any value. `SystemTime` panics
//! on overflow, while [`Time`] saturates.

use std::{
    fmt,
    ops::{Add, Sub},
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use jiff::Timestamp;

pub(crate) const SECOND: Duration = Duration::from_secs(1);
pub(crate) const MINUTE: Duration = Duration::from_secs(60);
pub(crate) const HOUR: Duration = Duration::from_secs(60 * 60);
pub(crate) const DAY: Duration = Duration::from_secs(24 * 60 * 60);

/// Milliseconds since the Unix epoch.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Time(pub i64);

impl Time {
    /// The time since `earlier`, or zero if that is yet to come.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(self.offset_from(earlier).try_into().unwrap_or(0))
    }

    /// The time between the two, whichever came first.
    pub fn distance(self, other: Self) -> Duration {
        Duration::from_millis(self.0.abs_diff(other.0))
    }

    /// The signed distance from `other`, in milliseconds.
    pub fn offset_from(self, other: Self) -> i64 {
        self.0.saturating_sub(other.0)
    }

    /// This time, moved by a signed number of milliseconds.
    pub fn shifted(self, millis: i64) -> Self {
        Self(self.0.saturating_add(millis))
    }

    /// The start of the UTC hour or day that this time falls in.
    pub fn floor(self, window: Duration) -> Self {
        self.shifted(-self.0.rem_euclid(millis(window).max(1)))
    }

    fn timestamp(self) -> Timestamp {
        Timestamp::from_millisecond(self.0.max(0)).unwrap_or(Timestamp::MAX)
    }
}

fn millis(duration: Duration) -> i64 {
    duration.as_millis().try_into().unwrap_or(i64::MAX)
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        self.shifted(millis(duration))
    }
}

impl Sub<Duration> for Time {
    type Output = Self;

    fn sub(self, duration: Duration) -> Self {
        self.shifted(-millis(duration))
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        match time.duration_since(UNIX_EPOCH) {
            Ok(after) => Self(0) + after,
            Err(before) => Self(0) - before.duration(),
        }
    }
}

impl From<Time> for SystemTime {
    fn from(time: Time) -> Self {
        time.timestamp().try_into().unwrap_or(UNIX_EPOCH)
    }
}

/// RFC 3339 in UTC, to the second.
impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.0}", self.timestamp())
    }
}

impl fmt::Debug for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.3}", self.timestamp())
    }
}

/// Exponential back-off: `first` for a `count` of 1, twice that for 2, and so on up to `longest`.
pub(crate) fn doubling(first: Duration, count: u32, longest: Duration) -> Duration {
    let factor = 2_u32.saturating_pow(count.saturating_sub(1));
    first.saturating_mul(factor).min(longest)
}
