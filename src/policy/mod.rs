//! When Clear may be asked for a token. Nothing here reads a clock, waits or does I/O.
//!
//! [`decide`] puts two things together. A [`Schedule`] and the callers' [`Demand`] say whether a
//! token is wanted. The [`Restraints`], chiefly the [`Budget`] and any [`Backoff`], say whether one
//! may be requested yet.

mod backoff;
mod budget;
pub(crate) mod quota;
pub(crate) mod refusal;
mod restraints;
mod schedule;

use std::time::Duration;

pub(crate) use self::{
    backoff::{Backoff, Fault},
    budget::{Budget, Correction, Priority},
    restraints::{Restraints, UnclearFailures},
    schedule::{Caveat, Schedule},
};
use crate::{error::Error, util::time::Time};

/// Clear's time, reckoned in two ways. They part after a suspend or a jump of the wall clock.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Now {
    /// Counts the gap as time passed. Tokens age by it, which at worst replaces one early.
    pub latest: Time,
    /// Does not count the gap. The budget refills by it, so no jump can mint requests.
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
    pub token: bool,
    pub rotation: bool,
    /// Some of them were refused with the token in use.
    pub refused: bool,
    /// That token has been judged dead.
    pub dead: bool,
}

#[derive(Debug)]
pub(crate) enum Decision {
    /// Use the token, if there is one. Nothing is due before this time.
    Rest(Option<Time>),
    /// A token will be requested after this, which is worth a caller's wait.
    Delay(Duration),
    /// A token is wanted, but may not be requested for this long.
    Deny(Duration, Error),
    Ask(Reason),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reason {
    NoToken,
    Expired,
    Scheduled,
    Rotation,
    Refused,
}

impl Reason {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::NoToken => "no_token",
            Self::Expired => "expired",
            Self::Scheduled => "scheduled",
            Self::Rotation => "rotation",
            Self::Refused => "refused",
        }
    }
}

/// `token` is the schedule of the token in the record, if there is one.
pub(crate) fn decide(
    token: Option<Schedule>,
    demand: Demand,
    restraints: &Restraints,
    now: Now,
) -> Decision {
    let reason = reason(token, demand, now.latest);
    let wait = restraints.wait(now);
    // While nothing can be done about a refusal, its caller is told why, whatever the verdict.
    if !wait.is_zero() && (reason.is_some() || demand.refused) {
        return match &restraints.backoff {
            Some(it) if demand.refused && it.is_worth_waiting_out(wait) => Decision::Delay(wait),
            _ => Decision::Deny(wait, restraints.error(now)),
        };
    }
    let Some(reason) = reason else {
        let next = token.and_then(|token| token.refresh_at.or(token.expires_at));
        return Decision::Rest(next.filter(|&time| time > now.latest));
    };
    let expiry = token.and_then(|it| it.expires_at).filter(|_| reason == Reason::Scheduled);
    match restraints.delay(expiry.map(|it| it.since(now.latest)), now) {
        Duration::ZERO => Decision::Ask(reason),
        delay => Decision::Delay(delay),
    }
}

fn reason(token: Option<Schedule>, demand: Demand, now: Time) -> Option<Reason> {
    let Some(token) = token else {
        return Some(Reason::NoToken);
    };
    if demand.rotation {
        Some(Reason::Rotation)
    } else if token.is_expired(now) {
        (token.is_due(now) || demand.token || demand.dead).then_some(Reason::Expired)
    } else if demand.dead {
        Some(Reason::Refused)
    } else {
        token.is_due(now).then_some(Reason::Scheduled)
    }
}
