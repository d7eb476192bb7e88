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

const SUSPECT_FOR: Duration = Duration::from_secs(3 * 60 * 60);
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

impl GuessKind {
    /// What it adds to the fleet's count, and to the route's.
    fn cost(self) -> (u32, u32) {
        match self {
            Self::Free => (0, 0),
            Self::Trusted => (1, 1),
            Self::Untrusted | Self::LastResort => (1, ROUTE.limit),
        }
    }
}

/// What a guess really added to the counts, which is less than its cost if one of them reached its limit.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Charge {
    route: RouteKey,
    to_fleet: Duration,
    to_route: Duration,
}

impl Guesses {
    pub fn of_fleet(&self, now: Time) -> u32 {
        FLEET.count(self.zero_at, now)
    }

    pub fn of_route(&self, route: RouteKey, now: Time) -> u32 {
        ROUTE.count(self.entry(route).zero_at, now)
    }

    pub fn is_suspect(&self, route: RouteKey, now: Time) -> bool {
        !time_left(self.entry(route).suspect_until, SUSPECT_FOR, now).is_zero()
    }

    /// Counts a guess before its token request is sent, in case the process dies during it.
    pub fn add(&mut self, guess: Guess, now: Time) -> Charge {
        let (fleet_cost, route_cost) = guess.kind.cost();
        let route_before = self.entry(guess.route).zero_at.max(now);
        let (fleet_after, route_after) = (
            FLEET.raised(self.zero_at, fleet_cost, now),
            ROUTE.raised(route_before, route_cost, now),
        );
        let to_fleet = fleet_after.since(self.zero_at.max(now));
        self.zero_at = fleet_after;
        self.change(guess.route, now, |it| it.zero_at = route_after);
        Charge { route: guess.route, to_fleet, to_route: route_after.since(route_before) }
    }

    /// Takes back a guess whose token request surely replaced nothing. Otherwise a replica that Clear turns
    /// away could use up the guesses of those that it would serve.
    pub fn take_back(&mut self, charge: Charge, now: Time) {
        self.zero_at = self.zero_at - charge.to_fleet;
        self.change(charge.route, now, |it| it.zero_at = it.zero_at - charge.to_route);
    }

    /// The route has accepted the token that was fetched for it, so the guess is not held against it.
    pub fn looked_right(&mut self, guess: Guess, now: Time) {
        self.change(guess.route, now, |it| it.zero_at = Time::default());
    }

    /// The route has refused the token that was fetched for it too.
    pub fn proved_wrong(&mut self, guess: Guess, now: Time) {
        self.change(guess.route, now, |it| it.zero_at = ROUTE.raised(now, ROUTE.limit, now));
        if guess.kind == GuessKind::LastResort {
            self.suspect(RouteKey::LAST_RESORT, now);
        }
    }

    /// Makes `route` suspect. A route that keeps being caught costs only one write an hour.
    pub fn suspect(&mut self, route: RouteKey, now: Time) {
        if time_left(self.entry(route).suspect_until, SUSPECT_FOR, now) <= SUSPECT_FOR - HOUR {
            self.change(route, now, |it| it.suspect_until = now + SUSPECT_FOR);
        }
    }

    fn entry(&self, route: RouteKey) -> RouteGuesses {
        let blank = RouteGuesses { route, zero_at: Time(0), suspect_until: Time(0) };
        self.routes.iter().copied().find(|entry| entry.route == route).unwrap_or(blank)
    }

    /// Changes the entry of `route` and moves it to the front. Other entries that have lapsed are dropped.
    fn change(&mut self, route: RouteKey, now: Time, change: impl FnOnce(&mut RouteGuesses)) {
        let mut entry = self.entry(route);
        change(&mut entry);
        self.routes.retain(|it| it.route != route && now < it.suspect_until.max(it.zero_at));
        self.routes.insert(0, entry);
        self.routes.truncate(MAX_ROUTES);
    }
}

/// A count that falls by itself. It is stored as the time at which it will reach zero.
struct Counter {
    falls_every: Duration,
    limit: u32,
}

impl Counter {
    fn count(&self, zero_at: Time, now: Time) -> u32 {
        let left = time_left(zero_at, self.falls_every * self.limit, now);
        left.div_duration_f64(self.falls_every).ceil() as u32
    }

    fn raised(&self, zero_at: Time, by: u32, now: Time) -> Time {
        let longest = self.falls_every * self.limit;
        now + (time_left(zero_at, longest, now) + self.falls_every * by).min(longest)
    }
}

/// The time until `end`, which was at most `longest` away when it was set. An end that is much
/// further off was set by a clock that has since been put back, so it is ignored.
fn time_left(end: Time, longest: Duration, now: Time) -> Duration {
    let left = end.since(now);
    if left > longest + HOUR { Duration::ZERO } else { left.min(longest) }
}
