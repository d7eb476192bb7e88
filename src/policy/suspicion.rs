//! Tells a dead token from a route that always refuses.
//!
//! A first 401 is believed, and replaces the token at once. If that cures the request, so is the
//! next. If not, for an hour a 401 must be backed by silence: a stretch in which no request
//! succeeds. Each time that even silence misleads, the stretch gets longer.

use std::time::Duration;

use tokio::time::Instant;

use super::{Now, Reason, Record, backoff::doubling};
use crate::{
    quota::Quota,
    util::time::{HOUR, MINUTE, Time},
};

/// How often a 401 that no new token has cured is believed again.
pub(super) const TRUST_PERIOD: Duration = HOUR;

/// How long a success shows that a replica has healthy traffic.
pub(super) const HEALTH_PERIOD: Duration = Duration::from_secs(30);

/// The shortest silence that counts, and the longest that a caller is held to see it out.
const WATCH: Duration = Duration::from_secs(3);
const FIRST_PATIENCE: Duration = Duration::from_secs(30);
/// Service must return within ten minutes, even after a fault that refused every token.
const LONGEST_PATIENCE: Duration = Duration::from_secs(8 * 60);
/// How long a sign of a refusing route is remembered.
const MEMORY: Duration = Duration::from_secs(3 * 60 * 60);

/// Silence on each kind of route is judged on its own record. So a batch job that keeps stopping at
/// one bad route does not slow the mending of its good ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Route {
    /// Its path has succeeded lately.
    Proven,
    Unproven,
}

/// What one replica has learnt from its 401s.
#[derive(Debug, Default)]
pub(crate) struct Suspicion {
    /// The ticket and time of the first 401 that no success has followed.
    silence: Option<(u64, Instant)>,
    /// For each [`Route`], how often silence bought a token that cured nothing.
    strikes: [u32; 2],
    last_strike: Option<Instant>,
    /// When a route last refused a token that was fresh or was working elsewhere.
    last_sign: Option<Instant>,
    /// The route whose silence bought the current token, until a retry shows if it helped.
    on_trial: Option<Route>,
}

/// The case against the current token.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Doubt {
    pub route: Route,
    /// `None` if a later request has succeeded.
    silent_for: Option<Duration>,
    strikes: u32,
    has_worked: bool,
    wary: bool,
}

pub(super) enum Verdict {
    Replace(Reason),
    Watch(Duration),
    Keep,
}

impl Suspicion {
    /// Notes a 401 for the current token, unless a later request has already succeeded.
    pub fn refused(&mut self, ticket: u64, accepted: u64, now: Instant) {
        if self.silence.is_some_and(|(first, _)| first <= accepted) {
            self.silence = None;
            self.last_sign = Some(now);
        }
        if ticket <= accepted {
            self.last_sign = Some(now);
        } else {
            self.silence.get_or_insert((ticket, now));
        }
    }

    pub fn token_changed(&mut self) {
        self.silence = None;
        self.on_trial = None;
    }

    /// The current token was bought because `route` met only silence.
    pub fn put_on_trial(&mut self, route: Route) {
        self.on_trial = Some(route);
    }

    /// A retry was refused too. A witness is a request whose 401 bought the current token.
    pub fn refused_twice(&mut self, witness: bool, now: Instant) {
        self.last_sign = Some(now);
        if let Some(route) = self.on_trial.take_if(|_| witness) {
            self.strikes = self.strikes(now);
            self.strikes[route as usize] += 1;
            self.last_strike = Some(now);
        }
    }

    /// A witness's retry succeeded, so the old token really was dead.
    pub fn cured(&mut self) {
        self.on_trial = None;
        self.strikes = [0; 2];
    }

    /// Whether some route is known to refuse good tokens.
    pub fn is_wary(&self, now: Instant) -> bool {
        is_recent(self.last_sign, now)
    }

    /// The strongest case that 401s on `routes` make, if there are any.
    pub fn doubt(
        &self,
        routes: impl Iterator<Item = Route>,
        has_worked: bool,
        now: Instant,
    ) -> Option<Doubt> {
        let strikes = self.strikes(now);
        let (strikes, route) = routes.map(|it| (strikes[it as usize], it)).min()?;
        Some(Doubt {
            route,
            silent_for: self.silence.map(|(_, since)| now - since),
            strikes,
            has_worked,
            wary: self.is_wary(now),
        })
    }

    fn strikes(&self, now: Instant) -> [u32; 2] {
        if is_recent(self.last_strike, now) { self.strikes } else { [0; 2] }
    }
}

fn is_recent(time: Option<Instant>, now: Instant) -> bool {
    time.is_some_and(|time| now - time < MEMORY)
}

impl Doubt {
    pub(super) fn verdict(
        self,
        record: &Record,
        succeeded_at: Time,
        quota: Quota,
        now: Now,
    ) -> Verdict {
        let spare = record.budget.has_spare(quota, now);
        // Retries with a young token may still be in flight, and have no further try.
        let young = |token: &super::Issued| now.latest.since(token.issued_at) < MINUTE;
        let too_soon = self.wary && record.token.as_ref().is_some_and(young);
        if spare && record.wary_until <= now.latest && !too_soon {
            return Verdict::Replace(Reason::Refused);
        }
        let Some(silent_for) = self.silent_for else {
            return Verdict::Keep;
        };
        if record.hold.as_ref().is_some_and(|it| it.may_have_revoked()) {
            return Verdict::Replace(Reason::Refused);
        }
        // A replica with healthy traffic would see a revocation for itself, and mend it.
        let is_healthy = |time| now.steady.since(time) < HEALTH_PERIOD;
        let leave_to_others = is_healthy(record.healthy_at) && !is_healthy(succeeded_at);
        match self.patience(spare).saturating_sub(silent_for) {
            Duration::ZERO if leave_to_others => Verdict::Keep,
            Duration::ZERO => Verdict::Replace(Reason::OnlyRefused),
            left if left <= WATCH => Verdict::Watch(left),
            _ => Verdict::Keep,
        }
    }

    /// How long the silence must last.
    fn patience(self, spare: bool) -> Duration {
        let unproven_token = !self.has_worked;
        let may_always_refuse = self.wary && self.route == Route::Unproven;
        if unproven_token && !spare {
            LONGEST_PATIENCE
        } else if self.strikes > 0 || (unproven_token && may_always_refuse) {
            doubling(FIRST_PATIENCE, self.strikes, LONGEST_PATIENCE)
        } else {
            WATCH
        }
    }
}
