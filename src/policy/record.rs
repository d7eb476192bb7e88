//! All that a fleet shares, and each way in which it changes.
//!
//! These types are format version 1 of `docs/record-format.md`. A change to how they serialise
//! needs a new version.

use serde::{Deserialize, Serialize};

use super::{
    Demand, Now, Plan, Reason, Setback,
    backoff::Hold,
    budget::Budget,
    suspicion::{HEALTH_PERIOD, TRUST_PERIOD},
};
use crate::{
    error::Error,
    quota::Quota,
    util::{credential::Credential, time::Time},
};

/// Times are by Clear's clock, except where they say otherwise.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Record {
    /// When it was first written, by the store's clock. A later one was begun after a wipe.
    pub born: Option<Time>,
    pub written_at: Time,
    /// Clear's clock minus the store's, in milliseconds, once a `Date` header has shown it.
    pub clock_offset: Option<i64>,
    pub token: Option<Issued>,
    /// Present while a replica is asking Clear.
    pub lease: Option<u64>,
    /// The serial of the last lease.
    pub serial: i64,
    pub budget: Budget,
    pub hold: Option<Hold>,
    /// Until then, a 401 alone does not replace the token.
    pub wary_until: Time,
    /// When some replica last saw a request succeed. Kept up only until `wary_until`.
    pub healthy_at: Time,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Issued {
    pub value: Credential,
    /// That of its lease. The higher serial is the newer token.
    pub serial: i64,
    pub issued_at: Time,
    pub expires_at: Option<Time>,
    pub refresh_at: Option<Time>,
}

/// One token request, from the moment that it is counted.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Attempt {
    pub lease: u64,
    pub serial: i64,
    pub reason: Reason,
    budget_before: Budget,
    budget_after: Budget,
}

#[derive(Clone, Debug)]
pub(crate) struct Outcome {
    pub attempt: Attempt,
    pub ending: Ending,
    pub correction: Option<Correction>,
}

#[derive(Clone, Debug)]
pub(crate) enum Ending {
    Granted(Issued),
    Failed(Setback),
    /// The holder gave up before sending anything.
    Unsent,
    /// The holder's runtime went away while the request was out.
    Abandoned,
}

/// What a reply's `Date` header did to the clock.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Correction {
    pub now: Time,
    pub by_millis: i64,
}

impl Issued {
    pub fn new(value: Credential, serial: i64, plan: Plan, now: Time) -> Self {
        Self {
            value,
            serial,
            issued_at: now,
            expires_at: plan.expires_at,
            refresh_at: plan.refresh_at,
        }
    }

    /// A token that the user already had. Any that was requested under a lease is newer.
    pub fn inherited(value: Credential, expires_at: Option<Time>, now: Time) -> Self {
        let plan = expires_at.map(|time| Plan::for_remainder(time, now));
        Self::new(value, 0, plan.unwrap_or_default(), now)
    }

    pub fn is_expired(&self, now: Time) -> bool {
        self.expires_at.is_some_and(|time| time <= now)
    }
}

impl Outcome {
    pub fn error(&self) -> Option<&Error> {
        match &self.ending {
            Ending::Failed(setback) => Some(&setback.error),
            _ => None,
        }
    }
}

impl Record {
    /// Takes the lease and counts the request.
    pub fn begin(
        &mut self,
        lease: u64,
        reason: Reason,
        quota: Quota,
        now: Now,
        store_time: Time,
    ) -> Attempt {
        let budget_before = self.budget;
        self.budget = budget_before.charged(1, quota, now);
        self.lease = Some(lease);
        // Following the store's clock keeps serials in order across a wipe.
        self.serial = self.serial.saturating_add(1).max(store_time.0);
        Attempt { lease, serial: self.serial, reason, budget_before, budget_after: self.budget }
    }

    /// By the store's clock, and never earlier than it was.
    pub fn leased_at(&self) -> Time {
        Time(self.serial)
    }

    /// Tells the fleet what this replica's traffic has shown.
    pub fn share(&mut self, demand: Demand, now: Time) {
        if demand.trusts_401s {
            self.wary_until = Time::default();
        }
        if now < self.wary_until && demand.succeeded_at.since(self.healthy_at) >= HEALTH_PERIOD / 4
        {
            self.healthy_at = demand.succeeded_at;
        }
    }

    /// Enters how an attempt ended. Doing so twice changes nothing more, and a holder whose lease
    /// was taken over can add its token only if there is no newer one.
    pub fn settle(&mut self, outcome: &Outcome, quota: Quota) {
        let Outcome { attempt, ending, correction } = outcome;
        if let Ending::Granted(token) = ending {
            if self.offer(token) {
                self.hold = None;
                if attempt.reason.is_refusal() {
                    self.wary_until = token.issued_at + TRUST_PERIOD;
                }
            }
        }
        if self.lease.take_if(|lease| *lease == attempt.lease).is_none() {
            return;
        }
        if let Ending::Failed(setback) = ending {
            self.hold = Some(Hold::after(self.hold.as_ref(), setback, attempt.lease, quota));
        }
        if self.budget == attempt.budget_after {
            self.budget = match (ending, correction) {
                (Ending::Unsent | Ending::Failed(Setback { sent: false, .. }), _) => {
                    attempt.budget_before.uncharged()
                }
                (_, Some(correction)) => {
                    // Before the first `Date`, every time in the budget was off by as much.
                    let shift = if self.clock_offset.is_none() { correction.by_millis } else { 0 };
                    let before = attempt.budget_before.shifted(shift, correction.now);
                    before.recharged(attempt.budget_after, *correction, quota)
                }
                (_, None) => attempt.budget_after,
            };
        }
    }

    /// Adds whatever this copy of the record has lost, and `known` remembers.
    pub fn restore(&mut self, known: &Self, quota: Quota) {
        let begun_anew = known.born.is_some() && known.born < self.born;
        if begun_anew {
            self.born = known.born;
            self.budget = known.budget.plus(self.budget, quota);
        } else if known.budget.attempts > self.budget.attempts {
            self.budget = known.budget;
            self.hold = self.hold.take().or_else(|| known.hold.clone());
        }
        self.serial = self.serial.max(known.serial);
        self.clock_offset = self.clock_offset.or(known.clock_offset);
        if let Some(token) = &known.token {
            // Equal serials are one token, or two that were given at start-up. The store's stays.
            if self.token.as_ref().is_none_or(|own| own.serial < token.serial) {
                self.token = Some(token.clone());
            }
        }
    }

    /// Takes `token` unless a newer one is here.
    fn offer(&mut self, token: &Issued) -> bool {
        let newest = self.token.as_ref().is_none_or(|own| own.serial <= token.serial);
        if newest {
            self.token = Some(token.clone());
        }
        newest
    }
}
