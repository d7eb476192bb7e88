//! The 401 rule's memory: how many guesses were made lately, and which routes are suspect.
//!
//! It lives in the shared record, because processes come and go. A job that runs every minute would
//! otherwise make its first wrong guess again on every run.

use std::time::Duration;

use super::{Incident, RouteId, RouteKey};
use crate::util::time::{HOUR, Time};

/// The limit is well above the rule's ceilings. Guesses made past them in a short time then still raise
/// the count, and delay later guesses.
const FLEET: Counter = Counter { falls_every: HOUR, limit: 9 };
/// It falls in under an hour, so that hourly revocations leave nothing behind, even if the first of
/// two was noticed some minutes late. Suspicion of a route falls in the same way.
const ROUTE: Counter = Counter { falls_every: Duration::from_secs(45 * 60), limit: 3 };

/// Bounds the record's size. It is more routes than Clear has in any one product.
const MAX_ROUTES: usize = 64;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Guesses {
    /// When the fleet's count will be back at zero.
    pub zero_at: Time,
    /// The one that was changed last comes first.
    pub routes: Vec<RouteGuesses>,
    pub incident: Option<Incident>,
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
    /// There was nothing to lose.
    Free,
    /// Another try in an incident. Counting these would only slow the first recovery after it.
    Repeated,
    Trusted,
    /// Takes the route's count to its limit, as a wrong guess does. A short job often exits before it can
    /// record how its retry went, and would repeat its guess often enough to leave none for a good route.
    Untrusted,
}

impl Guesses {
    pub fn of_fleet(&self, now: Time) -> u32 {
        FLEET.count(self.zero_at, now)
    }

    pub fn of_route(&self, route: RouteKey, now: Time) -> u32 {
        ROUTE.count(self.entry(route).zero_at, now)
    }

    pub fn is_suspect(&self, route: RouteKey, now: Time) -> bool {
        ROUTE.count(self.entry(route).suspect_until, now) > 0
    }

    pub fn open_incident(&self, now: Time) -> Option<Incident> {
        self.incident.filter(|incident| incident.is_open(now))
    }

    /// Counts a guess before its token request is sent, in case the process dies during it. `replaced` is
    /// the serial of the token in the record.
    pub fn add(&mut self, Guess { route, kind }: Guess, replaced: Option<i64>, now: Time) {
        let route_cost = match kind {
            GuessKind::Free => return,
            GuessKind::Repeated => 0,
            GuessKind::Trusted => 1,
            GuessKind::Untrusted => ROUTE.limit,
        };
        let is_witness = kind == GuessKind::Trusted && route.has_worked;
        // A route that has misled us before opens no incident, or each of its guesses would lead to more.
        let may_open = is_witness || self.of_route(route, now) == 0;
        let earlier = self.open_incident(now).or(may_open.then(Incident::default));
        self.incident = earlier.map(|earlier| Incident {
            guesses: earlier.guesses.saturating_add(1),
            last_guess_at: now,
            replaced,
            witness: earlier.witness.or(is_witness.then_some(route)),
        });
        if route_cost > 0 {
            FLEET.raise(&mut self.zero_at, 1, now);
            ROUTE.raise(&mut self.entry_mut(route, now).zero_at, route_cost, now);
        }
    }

    /// A call has succeeded with the token that has this serial. If that ends an incident which outlasted
    /// its first guess, the routes that are known to work were not to blame for it.
    pub fn token_accepted(&mut self, serial: Option<i64>, works: impl Fn(RouteId) -> bool) {
        let ended = self.incident.take_if(|incident| incident.replaced != serial);
        let Some(Incident { witness, guesses: 2.., .. }) = ended else { return };
        for entry in &mut self.routes {
            if Some(entry.route) == witness {
                entry.zero_at = entry.zero_at - ROUTE.falls_every;
            } else if !entry.route.has_worked && works(entry.route.id) {
                entry.zero_at = Time::default();
            }
        }
    }

    /// The route has accepted the token that was fetched for it, so the guess is not held against it.
    pub fn looked_right(&mut self, guess: Guess, now: Time) {
        self.entry_mut(guess.route, now).zero_at = Time::default();
    }

    /// The route has refused the token that was fetched for it too. In an incident every route does, so
    /// this counts only against one that has never worked.
    pub fn proved_wrong(&mut self, Guess { route, kind }: Guess, now: Time) {
        if !route.has_worked && kind != GuessKind::Repeated {
            ROUTE.raise(&mut self.entry_mut(route, now).zero_at, ROUTE.limit, now);
        }
    }

    /// Makes `route` suspect. A route that keeps being caught costs about one write an hour.
    pub fn suspect(&mut self, route: RouteKey, now: Time) {
        if ROUTE.count(self.entry(route).suspect_until, now) < ROUTE.limit {
            ROUTE.raise(&mut self.entry_mut(route, now).suspect_until, ROUTE.limit, now);
        }
    }

    fn entry(&self, route: RouteKey) -> RouteGuesses {
        let blank = RouteGuesses { route, zero_at: Time(0), suspect_until: Time(0) };
        self.routes.iter().copied().find(|entry| entry.route == route).unwrap_or(blank)
    }

    /// Moves the entry of `route` to the front. Other entries that have lapsed are dropped.
    fn entry_mut(&mut self, route: RouteKey, now: Time) -> &mut RouteGuesses {
        let entry = self.entry(route);
        self.routes
            .retain(|other| other.route != route && now < other.suspect_until.max(other.zero_at));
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
