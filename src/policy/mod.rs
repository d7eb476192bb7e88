//! When to ask Clear for a token. Nothing here reads a clock, waits or does I/O.
//!
//! [`decide`] answers two questions in order:
//!
//! 1. Is a token wanted? The [`Schedule`] says when the current one is due, and the [`Demand`] says what
//!    callers are waiting for. Whether a 401 shows the token to be dead is up to [`refusal`].
//! 2. May one be requested yet? The [`Limits`] hold the [`Budget`], which keeps requests within the
//!    [`quota`], and any [`Backoff`] after a failure.

mod backoff;
mod budget;
mod limits;
pub(crate) mod quota;
pub(crate) mod refusal;
mod schedule;

use std::time::Duration;

use self::refusal::{Established, Guess, GuessKind};
pub(crate) use self::{
    backoff::{Backoff, Fault, LONGEST_BACKOFF},
    budget::{Budget, Correction, Priority},
    limits::{Limits, head_start, spacing},
    schedule::{Caveat, Schedule},
};
use crate::{error::Error, util::time::Time};

/// Two estimates of Clear's time. They differ after a suspend or a forward jump of the wall clock.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Now {
    /// Includes the gap. Tokens age by it, which at worst replaces one early.
    pub latest: Time,
    /// Leaves the gap out. The budget refills by it, so that no jump can create requests.
    pub steady: Time,
}

impl From<Time> for Now {
    fn from(time: Time) -> Self {
        Self { latest: time, steady: time }
    }
}

/// What one replica's callers are waiting for.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Demand {
    /// Someone is waiting, so an expired token must be replaced even if no refresh is scheduled.
    pub token: bool,
    pub rotation: bool,
    /// A caller cannot retry a 401, and a lost token request may have revoked the token.
    pub certainty: bool,
    /// A request was refused with the token in use.
    pub refused: bool,
    /// The 401 rule is holding such a request, and will judge it again after this long.
    pub hold: Option<Duration>,
    /// The 401 rule has judged the token dead.
    pub guess: Option<Guess>,
    pub established: Established,
}

#[derive(Debug)]
pub(crate) enum Decision {
    /// No token is wanted. The next one is due at this time, if at all.
    Rest(Option<Time>),
    /// A token will be requested after this, which is short enough for callers to wait.
    Delay(Duration),
    /// A token is wanted, but may not be requested for this long.
    Deny(Duration, Error),
    Ask(Reason),
}

/// Why a token is requested.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Reason {
    NoToken,
    Expired,
    Scheduled,
    Rotation,
    MaybeRevoked,
    Refused(Guess),
}

impl Reason {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::NoToken => "no_token",
            Self::Expired => "expired",
            Self::Scheduled => "scheduled",
            Self::Rotation => "rotation",
            Self::MaybeRevoked => "maybe_revoked",
            Self::Refused(_) => "refused",
        }
    }

    pub fn guess(self) -> Option<Guess> {
        if let Self::Refused(guess) = self { Some(guess) } else { None }
    }

    /// The budget's reserve is for calls that are failing now. It is not for a token that still works,
    /// nor for a guess on weak evidence: an app may have any number of routes that refuse.
    fn may_use_reserve(self, demand: Demand) -> bool {
        match self {
            Self::NoToken | Self::Expired | Self::MaybeRevoked => true,
            // A caller is being held on a refusal, and denying this request would fail that caller too.
            Self::Scheduled | Self::Rotation if demand.hold.is_some() => true,
            Self::Scheduled => false,
            Self::Rotation => demand.established == Established::Nobody,
            Self::Refused(Guess { kind: GuessKind::Trusted, route }) => route.has_worked,
            Self::Refused(Guess { kind, .. }) => kind == GuessKind::Free,
        }
    }
}

/// `token` is the schedule of the token in the record, if there is one.
pub(crate) fn decide(
    token: Option<Schedule>,
    demand: Demand,
    mut limits: Limits,
    now: Now,
) -> Decision {
    let reason = reason(token, demand, now.latest);
    limits.priority = match (reason, limits.priority) {
        // Before the first token, there is no healthy replica to keep a reserve for.
        (Some(Reason::NoToken), Priority::Unproven) => Priority::Proven,
        (Some(reason), Priority::Proven) if !reason.may_use_reserve(demand) => Priority::Unproven,
        (_, priority) => priority,
    };
    // While no token can be requested, a refused caller is told why, whatever the 401 rule said.
    let wait = limits.wait(now);
    if !wait.is_zero() && (reason.is_some() || demand.refused) {
        return match &limits.backoff {
            Some(backoff) if demand.refused && backoff.is_worth_waiting_out(wait) => {
                Decision::Delay(wait)
            }
            _ => Decision::Deny(wait, limits.error(now)),
        };
    }
    match reason {
        Some(reason) if limits.delay.is_zero() => Decision::Ask(reason),
        Some(_) => Decision::Delay(limits.delay),
        None => {
            let next = token.and_then(|token| token.refresh_at.or(token.expires_at));
            Decision::Rest(next.filter(|&time| time > now.latest))
        }
    }
}

fn reason(token: Option<Schedule>, demand: Demand, now: Time) -> Option<Reason> {
    let Some(token) = token else {
        return Some(Reason::NoToken);
    };
    // A guess goes before a rotation, which its token satisfies too, because it may use the reserve.
    if demand.rotation && demand.guess.is_none() {
        Some(Reason::Rotation)
    } else if token.is_expired(now) {
        (token.is_due(now) || demand.token).then_some(Reason::Expired)
    } else if let Some(guess) = demand.guess {
        Some(Reason::Refused(guess))
    } else if demand.certainty {
        Some(Reason::MaybeRevoked)
    } else {
        token.is_due(now).then_some(Reason::Scheduled)
    }
}

#[cfg(test)]
mod tests;
