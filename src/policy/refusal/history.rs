//! What this replica remembers of its refusals. It gathers the evidence for the rule.

use std::{mem, time::Duration};

use tokio::time::Instant;

use super::{
    route::RouteId,
    rule::{self, Evidence, FleetEvidence, Ground, Streak, Verdict},
    successes::{ROUTES, Successes},
};
use crate::limits::{REFUSAL_MEMORY, YOUNG_TOKEN};

/// One refused request.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Refusal {
    pub sequence: u64,
    /// `None` for a refusal that the app has reported.
    pub route: Option<RouteId>,
}

#[derive(Default)]
pub(crate) struct History {
    token: TokenHistory,
    everything: StreakStart,
    /// False alarms of `everything`, and when the last was.
    false_alarms: Option<(u32, Instant)>,
    /// Routes that have worked, and have refused since.
    routes: Vec<RouteHistory>,
    /// When a route last refused a token that was new, or was working elsewhere.
    bad_route_at: Option<Instant>,
}

#[derive(Default)]
struct TokenHistory {
    /// Taken once the token is in the slot, so that a success with this number is the token's own.
    sequence: Option<u64>,
    /// The refusal that it was requested for, until a retry shows whether it helped.
    cause: Option<(Refusal, Ground, Instant)>,
    cured: bool,
}

struct RouteHistory {
    id: RouteId,
    streak: StreakStart,
    false_alarms: u32,
    /// The sequence numbers of the last two new tokens that it refused.
    new_tokens_refused: [Option<u64>; 2],
    refused_at: Instant,
}

/// The sequence number and time of the first refusal that no success has followed.
#[derive(Default)]
struct StreakStart(Option<(u64, Instant)>);

impl StreakStart {
    fn is_broken(&self, latest_success: u64) -> bool {
        self.0.is_some_and(|(first, _)| first <= latest_success)
    }

    /// Adds a refusal, and gives the streak's length unless a success has followed that refusal.
    fn extend(&mut self, sequence: u64, latest_success: u64) -> Option<Duration> {
        if self.is_broken(latest_success) {
            self.0 = None;
        }
        let is_unanswered = sequence > latest_success;
        is_unanswered.then(|| self.0.get_or_insert((sequence, Instant::now())).1.elapsed())
    }
}

impl History {
    pub fn token_changed(&mut self) {
        self.token = TokenHistory::default();
        self.everything = StreakStart::default();
        self.routes.iter_mut().for_each(|route| route.streak = StreakStart::default());
    }

    pub fn token_published(&mut self, successes: &Successes) {
        self.token.sequence.get_or_insert_with(|| successes.next_sequence());
    }

    pub fn token_requested_for(&mut self, refusal: Refusal, ground: Ground) {
        self.token.cause = Some((refusal, ground, Instant::now()));
    }

    /// Notes a refusal of the token in use, and gives the verdict on it. Calls may be repeated.
    pub fn judge(&mut self, refusal: Refusal, fleet: FleetEvidence, log: &Successes) -> Verdict {
        let token_has_worked = self.token.sequence.is_some_and(|it| it <= log.latest());
        // The app reports no retries. A new token that it reports at once cannot have helped.
        let is_failed_retry = self.token.cause.is_some_and(|(cause, _, at)| {
            cause.route.or(refusal.route).is_none() && at.elapsed() < YOUNG_TOKEN
        });
        if is_failed_retry && !token_has_worked {
            self.count_false_alarm(refusal);
        }

        let length = self.extend_streak(refusal, log);
        let mut evidence = Evidence {
            fleet,
            token_has_worked,
            has_bad_route: self.has_bad_route(),
            everything: Streak { length, false_alarms: self.false_alarms() },
            route: None,
            new_tokens_refused: 0,
        };
        let all_route_alarms = self.routes.iter().map(|it| it.false_alarms).sum();
        if let Some((route, latest)) = self.route(refusal, log) {
            // Otherwise many unsteady routes could spend the whole budget between them.
            let false_alarms =
                if fleet.is_low_on_budget { all_route_alarms } else { route.false_alarms };
            let length = route.streak.extend(refusal.sequence, latest);
            evidence.route = Some(Streak { length, false_alarms });
            let refused = route.new_tokens_refused.iter().filter(|it| **it > Some(latest));
            evidence.new_tokens_refused = refused.count() as u32;
        }
        rule::judge(&evidence)
    }

    /// A retry with the token in use was refused too.
    pub fn retry_refused(&mut self, refusal: Refusal, caused_refresh: bool, log: &Successes) {
        self.bad_route_at = Some(Instant::now());
        self.extend_streak(refusal, log);
        let token = self.token.sequence;
        if let Some((route, latest)) = self.route(refusal, log) {
            route.streak.extend(refusal.sequence, latest);
            if route.new_tokens_refused[0] != token {
                route.new_tokens_refused = [token, route.new_tokens_refused[0]];
            }
        }
        if caused_refresh {
            self.count_false_alarm(refusal);
        }
    }

    /// The retry of a request that caused the last refresh got through, so the old token was dead.
    /// Says whether that is news.
    pub fn cured(&mut self) -> bool {
        self.token.cause = None;
        self.false_alarms = None;
        self.routes.iter_mut().for_each(|route| route.false_alarms = 0);
        !mem::replace(&mut self.token.cured, true)
    }

    /// Whether the next refusal can be believed: the last was right, and no route is known to lie.
    pub fn trusts_refusals(&self) -> bool {
        self.token.cured && !self.has_bad_route()
    }

    fn extend_streak(&mut self, refusal: Refusal, log: &Successes) -> Option<Duration> {
        let latest = log.latest();
        if self.everything.is_broken(latest) || refusal.sequence <= latest {
            self.bad_route_at = Some(Instant::now());
        }
        self.everything.extend(refusal.sequence, latest)
    }

    fn count_false_alarm(&mut self, retry: Refusal) {
        match self.token.cause {
            Some((_, Ground::NothingSucceeds, _)) => {
                self.false_alarms = Some((self.false_alarms().saturating_add(1), Instant::now()));
            }
            Some((cause, Ground::RouteStopped, _)) if cause.route == retry.route => {
                let route = self.routes.iter_mut().find(|it| Some(it.id) == retry.route);
                route.into_iter().for_each(|route| route.false_alarms += 1);
            }
            _ => return,
        }
        self.token.cause = None;
    }

    /// The history of the refusal's route and its latest success, if it has had one.
    fn route(&mut self, refusal: Refusal, log: &Successes) -> Option<(&mut RouteHistory, u64)> {
        let id = refusal.route?;
        let latest = log.latest_on(id)?;
        self.routes.retain(|route| route.refused_at.elapsed() < REFUSAL_MEMORY);
        let known = self.routes.iter().position(|route| route.id == id);
        // The list is kept in order of use, so that the first is the one to drop.
        let mut route = known.map_or_else(|| RouteHistory::new(id), |it| self.routes.remove(it));
        if self.routes.len() == ROUTES {
            self.routes.remove(0);
        }
        route.refused_at = Instant::now();
        self.routes.push(route);
        Some((self.routes.last_mut()?, latest))
    }

    fn has_bad_route(&self) -> bool {
        self.bad_route_at.is_some_and(|time| time.elapsed() < REFUSAL_MEMORY)
    }

    fn false_alarms(&self) -> u32 {
        let recent = self.false_alarms.filter(|(_, at)| at.elapsed() < REFUSAL_MEMORY);
        recent.map_or(0, |(count, _)| count)
    }
}

impl RouteHistory {
    fn new(id: RouteId) -> Self {
        Self {
            id,
            streak: StreakStart::default(),
            false_alarms: 0,
            new_tokens_refused: [None; 2],
            refused_at: Instant::now(),
        }
    }
}
