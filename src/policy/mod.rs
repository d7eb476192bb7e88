//! When to ask Clear for a token. Nothing here reads a clock, waits or does I/O.

mod backoff;
mod budget;
mod record;
mod schedule;
mod suspicion;

use std::time::Duration;

use self::suspicion::Verdict;
pub(crate) use self::{
    backoff::Setback,
    record::{Attempt, Correction, Ending, Issued, Outcome, Record},
    schedule::{Caveat, Plan},
    suspicion::{Doubt, Route, Suspicion},
};
use crate::{
    error::{Error, ErrorKind},
    quota::Quota,
    util::time::Time,
};

/// How much longer the replica whose request failed holds back. One that is cut off, or is not on
/// the allow-list, would otherwise win the lease again and again.
const HANDICAP: Duration = Duration::from_millis(250);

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

/// What one replica's callers are waiting for, and what they have seen.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Demand {
    pub token: bool,
    pub rotation: bool,
    /// Present while callers hold a 401 for the current token.
    pub doubt: Option<Doubt>,
    /// The last 401 told the truth, and no route is known to refuse good tokens.
    pub trusts_401s: bool,
    /// About when a request last succeeded.
    pub succeeded_at: Time,
    /// The last lease that this replica held, if it has rivals.
    pub last_lease: Option<u64>,
}

#[derive(Debug)]
pub(crate) enum Decision {
    /// Use the token, if there is one. Nothing is due before this time.
    Rest(Option<Time>),
    /// Hold the 401s for this long, to see whether more evidence comes.
    Watch(Duration),
    /// A token is wanted, but may not be requested yet.
    Wait(Duration, Error),
    Ask(Reason),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reason {
    NoToken,
    Expired,
    Scheduled,
    Rotation,
    /// A 401, acted on at once.
    Refused,
    /// 401s, and no success for as long as we watched.
    OnlyRefused,
}

impl Reason {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::NoToken => "no_token",
            Self::Expired => "expired",
            Self::Scheduled => "scheduled",
            Self::Rotation => "rotation",
            Self::Refused | Self::OnlyRefused => "refused",
        }
    }

    pub fn is_refusal(self) -> bool {
        matches!(self, Self::Refused | Self::OnlyRefused)
    }
}

pub(crate) fn decide(record: &Record, demand: Demand, quota: Quota, now: Now) -> Decision {
    let wait = wait(record, demand, quota, now);
    let reason = match (reason(record, demand, now.latest), demand.doubt) {
        (Some(reason), _) => reason,
        (None, None) => return rest(record, now.latest),
        // There is no point in weighing a 401 that cannot be acted on.
        (None, Some(_)) if !wait.is_zero() => Reason::Refused,
        (None, Some(doubt)) => match doubt.verdict(record, demand.succeeded_at, quota, now) {
            Verdict::Replace(reason) => reason,
            Verdict::Watch(time) => return Decision::Watch(time),
            Verdict::Keep => return rest(record, now.latest),
        },
    };
    match &record.hold {
        _ if wait.is_zero() => Decision::Ask(reason),
        Some(hold) if demand.doubt.is_some() && hold.is_worth_waiting_out(wait) => {
            Decision::Watch(wait)
        }
        Some(hold) => Decision::Wait(wait, hold.error()),
        None => Decision::Wait(wait, out_of_budget(record, quota, now)),
    }
}

/// How long until both the back-off and the budget allow a request.
pub(crate) fn wait(record: &Record, demand: Demand, quota: Quota, now: Now) -> Duration {
    let held = record.hold.as_ref().map(|hold| {
        let handicapped = demand.last_lease == Some(hold.lease);
        hold.remaining(if handicapped { now.latest - HANDICAP } else { now.latest })
    });
    record.budget.wait(quota, now).max(held.unwrap_or_default())
}

/// Why a token is wanted, 401s aside.
fn reason(record: &Record, demand: Demand, now: Time) -> Option<Reason> {
    let Some(token) = &record.token else {
        return Some(Reason::NoToken);
    };
    let due = token.refresh_at.is_some_and(|time| time <= now);
    if demand.rotation {
        Some(Reason::Rotation)
    } else if token.is_expired(now) {
        (due || demand.token).then_some(Reason::Expired)
    } else {
        due.then_some(Reason::Scheduled)
    }
}

fn rest(record: &Record, now: Time) -> Decision {
    let token = record.token.as_ref();
    let next = token.and_then(|token| token.refresh_at.or(token.expires_at));
    Decision::Rest(next.filter(|&time| time > now))
}

fn out_of_budget(record: &Record, quota: Quota, now: Now) -> Error {
    let used = record.budget.used(quota, now.steady);
    let message = format!(
        "token requests are being paced to stay within {quota} ({used} used); if this lasts, look \
         for another system that uses this secret, or give tokens a longer lifetime"
    );
    Error::new(ErrorKind::Quota, message)
}
