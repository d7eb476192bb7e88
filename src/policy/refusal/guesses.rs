//! The 401 rule's memory: how many guesses were made lately, and which routes are suspect.
//!
//! It lives in the shared record, because processes come and go. A job that runs every minute would
//! otherwise make its first wrong guess again on every run.

use std::time::Duration;

use super::RouteKey;
use crate::util::time::{HOUR, Time};

/// The limit is well above the rule's ceilings. Guesses made past them in a short time then still raise
/// the count, and delay later guesses.
const FLEET: Counter = Counter { falls_every: HOUR, limit: 9 };
/// It falls in under an hour, so that hourly revocations leave nothing behind, even if the first of
/// two was noticed some minutes late.
const ROUTE: Counter = Counter { falls_every: Duration::from_secs(45 * 60), limit: 3 };
/// A route is suspect while this count is above zero.
const SUSPICION: Counter = Counter { falls_every: HOUR, limit: 3 };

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
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Guess {
    pub route: RouteKey,
    pub kind: GuessKind,
}

/// What the rule went by, which decides what the guess adds to the counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum GuessKind {
    /// There was nothing to lose. Counting these all through an outage at Clear would only slow the first
    /// recovery after it.
    Free,
    Trusted,
    /// Takes the route's count to its limit, as a wrong guess does. A short job often exits before it can
    /// record how its retry went, and would repeat its guess often enough to leave none for a good route.
    Untrusted,
    LastResort,
}

impl Guesses {
    pub fn of_fleet(&self, now: Time) -> u32 {
        FLEET.count(self.zero_at, now)
    }

    pub fn of_route(&self, route: RouteKey, now: Time) -> u32 {
        ROUTE.count(self.entry(route).zero_at, now)
    }

    pub fn is_suspect(&self, route: RouteKey, now: Time) -> bool {
        SUSPICION.count(self.entry(route).suspect_until, now) > 0
    }

    /// Counts a guess before its token request is sent, in case the process dies during it.
    pub fn add(&mut self, Guess { route, kind }: Guess, now: Time) {
        let route_cost = match kind {
            GuessKind::Free => return,
            GuessKind::Trusted => 1,
            GuessKind::Untrusted | GuessKind::LastResort => ROUTE.limit,
        };
        FLEET.raise(&mut self.zero_at, 1, now);
        ROUTE.raise(&mut self.entry_mut(route, now).zero_at, route_cost, now);
    }

    /// The route has accepted the token that was fetched for it, so the guess is not held against it.
    pub fn looked_right(&mut self, guess: Guess, now: Time) {
        self.entry_mut(guess.route, now).zero_at = Time::default();
    }

    /// The route has refused the token that was fetched for it too.
    pub fn proved_wrong(&mut self, guess: Guess, now: Time) {
        ROUTE.raise(&mut self.entry_mut(guess.route, now).zero_at, ROUTE.limit, now);
        if guess.kind == GuessKind::LastResort {
            self.suspect(RouteKey::LAST_RESORT, now);
        }
    }

    /// Makes `route` suspect. A route that keeps being caught costs only one write an hour.
    pub fn suspect(&mut self, route: RouteKey, now: Time) {
        if SUSPICION.count(self.entry(route).suspect_until, now) < SUSPICION.limit {
            SUSPICION.raise(&mut self.entry_mut(route, now).suspect_until, SUSPICION.limit, now);
        }
    }

    fn entry(&self, route: RouteKey) -> RouteGuesses {
        let blank = RouteGuesses { route, zero_at: Time(0), suspect_until: Time(0) };
        self.routes.iter().copied().find(|entry| entry.route == route).unwrap_or(blank)
    }

    /// Moves the entry of `route` to the front. Other entries that have lapsed are dropped.
    fn entry_mut(&mut self, route: RouteKey, now: Time) -> &mut RouteGuesses {
        let entry = self.entry(route);
        self.routes.retain(|it| it.route != route && now < it.suspect_until.max(it.zero_at));
        self.routes.insert(0, entry);
        self.routes.truncate(MAX_ROUTES);
        &mut self.routes[0]
    }
}

/// A count that falls by itself. It is stored as the time at which it will reach zero.
struct Counter {
    falls_every: Duration,
    limit: u32,
}

impl Counter {
    fn count(&self, zero_at: Time, now: Time) -> u32 {
        self.time_left(zero_at, now).div_duration_f64(self.falls_every).ceil() as u32
    }

    fn raise(&self, zero_at: &mut Time, by: u32, now: Time) {
        let left = self.time_left(*zero_at, now) + self.falls_every * by;
        *zero_at = now + left.min(self.falls_every * self.limit);
    }

    /// A time that is well past what the limit allows was set by a clock that has since been put back,
    /// so it is ignored.
    fn time_left(&self, zero_at: Time, now: Time) -> Duration {
        let (left, longest) = (zero_at.since(now), self.falls_every * self.limit);
        if left > longest + HOUR { Duration::ZERO } else { left.min(longest) }
    }
}
