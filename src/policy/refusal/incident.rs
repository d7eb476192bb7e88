//! The fleet's one back-off for a spell in which Clear refuses every call.
//!
//! A new token is still worth trying now and then, because the one in use may have died meanwhile. Each wait
//! is about as long as the spell has lasted, so the tries come after 0, 10, 30, 70, 150 and 310 s.

use std::time::Duration;

use super::{PATIENCE, QUIET_PERIOD, RouteKey};
use crate::util::time::{Time, doubling};

/// Guesses in a row, with no successful call after any of them. Every revocation opens one, which the
/// retry then ends.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Incident {
    pub guesses: u32,
    pub last_guess_at: Time,
    /// The serial of the token that the last guess was to replace. Its successes came before the incident.
    pub replaced: Option<i64>,
    /// A trusted route that has worked, and is now refused. Without one, the fleet may only be
    /// calling routes that always refuse.
    pub witness: Option<RouteKey>,
}

impl Incident {
    /// How long until the next guess.
    pub fn wait(&self, now: Time) -> Duration {
        // The distance either way, so that a clock which is put back cannot stretch the wait.
        self.pause().saturating_sub(now.distance(self.last_guess_at))
    }

    /// Whether its back-off has stopped growing.
    pub(super) fn is_long(&self) -> bool {
        self.pause() == QUIET_PERIOD
    }

    /// An incident lapses if nobody is refused any more, since a short job may exit before it can end one.
    pub(super) fn is_open(&self, now: Time) -> bool {
        now.distance(self.last_guess_at) < self.pause() + QUIET_PERIOD
    }

    fn pause(&self) -> Duration {
        doubling(PATIENCE, self.guesses, QUIET_PERIOD)
    }
}
