//! All that a fleet shares, and each way in which it changes.

use super::lease::{Lease, LeaseId};
use crate::{
    error::{ErrorKind, Report},
    limits::{HEALTH_PERIOD, TRUST_PERIOD},
    policy::{Backoff, Budget, Correction, Fault, Now, Reason, Schedule, quota::Quota},
    util::{
        credential::Credential,
        time::{DAY, Time},
    },
};

/// More than this many replicas' merges are not kept, to bound the record's size.
const MERGES: usize = 64;

/// Times are by Clear's clock, except where they say otherwise.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Record {
    /// When it was first written, by the store's clock. A later one was begun after a wipe.
    pub born: Option<Time>,
    pub written_at: Time,
    /// Clear's clock minus the store's, in milliseconds, once a `Date` header has shown it.
    pub clock_offset: Option<i64>,
    pub token: Option<Issued>,
    /// Present while a replica is asking Clear.
    pub lease: Option<LeaseId>,
    /// Grows whenever a lease is taken or renewed, and is at least the store's time then.
    pub serial: i64,
    pub budget: Budget,
    /// The back-off for everyone, and the lease under which its request failed.
    pub backoff: Option<(Backoff, LeaseId)>,
    pub last_failure: Option<ReplicaFailure>,
    /// Changes with each call to end the back-offs.
    pub retry_id: Option<u64>,
    pub merges: Vec<Merge>,
    /// Until then, a refusal alone does not replace the token.
    pub wary_until: Time,
    /// When some replica last saw a request succeed. Kept up only until `wary_until`.
    pub healthy_at: Time,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Issued {
    pub value: Credential,
    /// That of its lease. The higher serial is the newer token.
    pub serial: i64,
    pub issued_at: Time,
    pub schedule: Schedule,
}

/// The last failure that may have been its replica's own. It sets no back-off for the others.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct ReplicaFailure {
    pub at: Time,
    /// The record's at the time. A later call to end the back-offs also frees part of the budget's reserve.
    pub retry_id: Option<u64>,
    /// The token that was to be replaced. The fields below hold only while it is in the record.
    pub token_serial: Option<i64>,
    /// Failures so far that might as well have been Clear's.
    pub unclear_failures: u32,
    /// How many replicas met them, apart from those that were only rotating the token.
    pub replicas_failed: u32,
    pub token_may_be_revoked: bool,
    /// The token was expired or refused, so a replica that can replace it should.
    pub token_is_needed: bool,
    /// `None` if its replica died.
    pub error: Option<Report>,
}

/// How many of the requests that a replica made during one store outage have been counted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Merge {
    pub id: u64,
    pub requests: usize,
    pub at: Time,
}

/// How a token request ended.
#[derive(Clone, Debug)]
pub(super) enum Outcome {
    /// The holder gave up before sending anything.
    Unsent,
    /// It is still out, or its runtime went away.
    Unknown,
    Granted(Issued),
    FleetFailed(Backoff),
    ReplicaFailed {
        failure: ReplicaFailure,
        sent: bool,
    },
}

impl Issued {
    /// A token that the user already had. Any that was requested under a lease is newer.
    pub fn inherited(value: Credential, expires_at: Option<Time>, now: Time) -> Self {
        let schedule = expires_at.map(|time| Schedule::for_remainder(time, now));
        Self { value, serial: 0, issued_at: now, schedule: schedule.unwrap_or_default() }
    }
}

impl Record {
    pub fn schedule(&self) -> Option<Schedule> {
        self.token.as_ref().map(|token| token.schedule)
    }

    pub fn token_serial(&self) -> Option<i64> {
        self.token.as_ref().map(|token| token.serial)
    }

    /// The back-off, unless it is one that the first release stores for a replica's own fault.
    pub fn fleet_backoff(&self) -> Option<&(Backoff, LeaseId)> {
        self.backoff.as_ref().filter(|(backoff, _)| {
            backoff.fault == Fault::OverQuota
                || matches!(backoff.error.kind, ErrorKind::SecretRejected | ErrorKind::Server)
        })
    }

    /// The last failure, unless a token has come since.
    pub fn open_failure(&self) -> Option<&ReplicaFailure> {
        self.last_failure.as_ref().filter(|it| it.token_serial == self.token_serial())
    }

    /// A failure at `now`, which carries on what is known from those before it.
    pub(super) fn next_failure(&self, now: Time, error: Option<Report>) -> ReplicaFailure {
        let previous = self.open_failure();
        ReplicaFailure {
            at: now,
            retry_id: self.retry_id,
            token_serial: self.token_serial(),
            unclear_failures: previous.map_or(0, |it| it.unclear_failures),
            replicas_failed: previous.map_or(0, |it| it.replicas_failed),
            token_may_be_revoked: previous.is_some_and(|it| it.token_may_be_revoked),
            token_is_needed: false,
            error,
        }
    }

    /// Takes the lease and counts the request.
    pub(super) fn begin(
        &mut self,
        reason: Reason,
        quota: Quota,
        now: Now,
        store_time: Time,
    ) -> Lease {
        let (id, budget_before) = (LeaseId::random(), self.budget);
        self.budget = budget_before.charged(1, quota, now);
        self.hold(id, store_time);
        self.merges.retain(|merge| now.steady.since(merge.at) < DAY);
        Lease { id, serial: self.serial, reason, budget_before, budget_after: self.budget }
    }

    pub(super) fn hold(&mut self, lease: LeaseId, store_time: Time) {
        self.lease = Some(lease);
        // Following the store's clock keeps serials in order across a wipe.
        self.serial = self.serial.saturating_add(1).max(store_time.0);
    }

    /// Tells the fleet what this replica's traffic has shown.
    pub fn share(&mut self, trusts_refusals: bool, succeeded_at: Time, now: Time) {
        if trusts_refusals {
            self.wary_until = Time::default();
        }
        if now < self.wary_until && succeeded_at.since(self.healthy_at) >= HEALTH_PERIOD / 4 {
            self.healthy_at = succeeded_at;
        }
    }

    /// Enters how a request ended. Doing so twice changes nothing more, and a holder whose lease
    /// was taken over can add its token only if there is no newer one.
    pub(super) fn settle(
        &mut self,
        lease: &Lease,
        outcome: &Outcome,
        correction: Option<Correction>,
        quota: Quota,
    ) {
        if let Outcome::Granted(token) = outcome {
            if self.token_serial() <= Some(token.serial) {
                (self.token, self.backoff) = (Some(token.clone()), None);
                if lease.reason == Reason::Refused {
                    self.wary_until = token.issued_at + TRUST_PERIOD;
                }
            }
        }
        if self.lease.take_if(|held| held.is_renewal_of(lease.id)).is_none() {
            return;
        }
        match outcome {
            Outcome::FleetFailed(backoff) => self.backoff = Some((backoff.clone(), lease.id)),
            Outcome::ReplicaFailed { failure, sent } => {
                self.last_failure = Some(failure.clone());
                // It has lapsed, and is dated by the last request, which this one now is.
                self.backoff.take_if(|_| *sent);
            }
            _ => {}
        }
        if self.budget == lease.budget_after {
            self.budget = match (outcome, correction) {
                (Outcome::Unsent | Outcome::ReplicaFailed { sent: false, .. }, _) => {
                    lease.budget_before.uncharged()
                }
                (_, Some(correction)) => {
                    // Before the first `Date`, every time in the budget was off by as much.
                    let shift = if self.clock_offset.is_none() { correction.by_millis } else { 0 };
                    let before = lease.budget_before.shifted(shift, correction.now);
                    before.recharged(lease.budget_after, correction, quota)
                }
                (_, None) => lease.budget_after,
            };
        }
    }

    /// Adds whatever this copy of the record has lost, and `known` remembers.
    pub(super) fn restore(&mut self, known: &Self, quota: Quota) {
        let begun_anew = known.born.is_some() && known.born < self.born;
        if begun_anew {
            self.born = known.born;
            self.budget = known.budget.plus(self.budget, quota);
        } else if known.budget.attempts > self.budget.attempts {
            self.budget = known.budget;
            self.backoff = self.backoff.take().or_else(|| known.backoff.clone());
        }
        self.serial = self.serial.max(known.serial);
        self.clock_offset = self.clock_offset.or(known.clock_offset);
        // Equal serials are one token, or two that were given at start-up. The store's stays.
        if self.token_serial() < known.token_serial() {
            self.token.clone_from(&known.token);
        }
    }

    /// Counts requests that were made without the store. Those counted before are skipped, since a
    /// swap whose answer was lost may have worked.
    pub(super) fn merge(&mut self, id: u64, requests: &[Now], quota: Quota, now: Time) {
        let counted = self.merges.iter().find(|it| it.id == id).map_or(0, |it| it.requests);
        let Some(uncounted @ [_, ..]) = requests.get(counted..) else { return };
        let charge = |budget: Budget, at: &Now| budget.charged(1, quota, *at);
        self.budget = uncounted.iter().fold(self.budget, charge).forgiven(quota, now);
        self.merges.retain(|merge| merge.id != id);
        self.merges.insert(0, Merge { id, requests: requests.len(), at: now });
        self.merges.truncate(MERGES);
    }
}
