//! The 401 rule's memory: how many guesses were made lately, and which routes are suspect.
//!
//! It lives in the shared record, because processes come and go. A job that runs every minute would
//! otherwise make its first wrong guess again on every run.

use std::time::Duration;

use super::{Counted, RouteKey};
use crate::util::time::{HOUR, Time};

pub(super) const FLEET: Counter = Counter { falls_every: HOUR, limit: 6 };
/// It falls in under an hour, so that hourly revocations leave nothing behind, even if the first of
/// two was noticed some minutes late.
pub(super) const ROUTE: Counter = Counter { falls_every: Duration::from_secs(45 * 60), limit: 3 };

const SUSPECT_FOR: Duration = Duration::from_secs(3 * 60 * 60);
/// How long a route's guess is remembered after its count is back at zero. A short job often exits before
/// it can record that its retry was refused, so its route never becomes suspect. Without this memory,
/// the job would repeat its guess often enough to leave none for a good route.
const REMEMBER_GUESS: Duration = Duration::from_secs(2 * 60 * 60);
/// Bounds the record's size. It is more routes than Clear has in any one product.
const MAX_ROUTES: usize = 64;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Guesses {
    /// When the fleet's count will be back at zero.
    pub zero_at: Time,
    /// The one that was changed last comes first.
    pub routes: Vec<RouteGuesses>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct RouteGuesses {
    pub route: RouteKey,
    /// When this route's count will be back at zero.
    pub zero_at: Time,
    pub suspect_until: Time,
}

/// A decision to replace the token because a route refused it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Guess {
    pub route: RouteKey,
    pub counted: Counted,
}

impl Guesses {
    pub fn of_fleet(&self, now: Time) -> u32 {
        FLEET.count(self.zero_at, now)
    }

    pub fn of_route(&self, route: RouteKey, now: Time) -> u32 {
        ROUTE.count(self.entry(route).zero_at, now)
    }

    /// Whether `route` has made a guess in about the last three hours that is not known to be right.
    pub fn has_guessed_lately(&self, route: RouteKey, now: Time) -> bool {
        let longest = ROUTE.falls_every * ROUTE.limit + REMEMBER_GUESS;
        !time_left(self.entry(route).zero_at + REMEMBER_GUESS, longest, now).is_zero()
    }

    pub fn is_suspect(&self, route: RouteKey, now: Time) -> bool {
        !time_left(self.entry(route).suspect_until, SUSPECT_FOR, now).is_zero()
    }

    /// Counts a guess before its token request is sent, in case the process dies during it.
    pub fn add(&mut self, Guess { route, counted }: Guess, now: Time) {
        if matches!(counted, Counted::ForRouteAndFleet | Counted::AsLastResort) {
            self.zero_at = FLEET.raised(self.zero_at, now);
        }
        if counted != Counted::Nowhere {
            let entry = self.entry(route);
            self.put(RouteGuesses { zero_at: ROUTE.raised(entry.zero_at, now), ..entry }, now);
        }
    }

    /// Takes back a guess that was added at `now`, because its token request surely replaced nothing.
    /// Otherwise a replica that Clear turns away could use up the guesses of those that it would serve.
    pub fn take_back(&mut self, Guess { route, counted }: Guess, now: Time) {
        if matches!(counted, Counted::ForRouteAndFleet | Counted::AsLastResort) {
            self.zero_at = self.zero_at - FLEET.falls_every;
        }
        if let Some(entry) = self.entry_mut(route).filter(|_| counted != Counted::Nowhere) {
            let zero_at = entry.zero_at - ROUTE.falls_every;
            entry.zero_at = if zero_at > now { zero_at } else { Time::default() };
        }
    }

    pub fn reset_route(&mut self, route: RouteKey) {
        if let Some(entry) = self.entry_mut(route) {
            entry.zero_at = Time::default();
        }
    }

    /// Makes `route` suspect. A route that keeps being caught costs only one write an hour.
    pub fn suspect(&mut self, route: RouteKey, now: Time) {
        let entry = self.entry(route);
        if time_left(entry.suspect_until, SUSPECT_FOR, now) <= SUSPECT_FOR - HOUR {
            self.put(RouteGuesses { suspect_until: now + SUSPECT_FOR, ..entry }, now);
        }
    }

    fn entry(&self, route: RouteKey) -> RouteGuesses {
        let blank = RouteGuesses { route, zero_at: Time(0), suspect_until: Time(0) };
        self.routes.iter().copied().find(|entry| entry.route == route).unwrap_or(blank)
    }

    fn entry_mut(&mut self, route: RouteKey) -> Option<&mut RouteGuesses> {
        self.routes.iter_mut().find(|entry| entry.route == route)
    }

    fn put(&mut self, entry: RouteGuesses, now: Time) {
        let matters = |it: &RouteGuesses| now < it.suspect_until.max(it.zero_at + REMEMBER_GUESS);
        self.routes.retain(|it| it.route != entry.route && matters(it));
        self.routes.insert(0, entry);
        self.routes.truncate(MAX_ROUTES);
    }
}

/// A count that falls by itself. It is stored as the time at which it will reach zero.
pub(super) struct Counter {
    falls_every: Duration,
    pub limit: u32,
}

impl Counter {
    fn count(&self, zero_at: Time, now: Time) -> u32 {
        let left = time_left(zero_at, self.falls_every * self.limit, now);
        left.div_duration_f64(self.falls_every).ceil() as u32
    }

    fn raised(&self, zero_at: Time, now: Time) -> Time {
        let longest = self.falls_every * self.limit;
        now + (time_left(zero_at, longest, now) + self.falls_every).min(longest)
    }
}

/// The time until `end`, which was at most `longest` away when it was set. An end that is much
/// further off was set by a clock that has since been put back, so it is ignored.
fn time_left(end: Time, longest: Duration, now: Time) -> Duration {
    let left = end.since(now);
    if left > longest + HOUR { Duration::ZERO } else { left.min(longest) }
}
