//! The record that the replicas of one secret share, and each way in which it changes.
//!
//! These are pure changes to a value. [`Replica`](super::Replica) swaps the results into the store,
//! and [`format`](super::format) says how they are written down.

use super::lease::{Lease, LeaseId};
use crate::{
    error::{ErrorKind, Report},
    policy::{
        Backoff, Budget, Correction, Fault, Now, Reason, Schedule,
        quota::Quota,
        refusal::{Guesses, QUIET_PERIOD},
    },
    util::{
        credential::Credential,
        time::{DAY, Time},
    },
};

/// Bounds the record's size.
const MAX_MERGES: usize = 64;

/// Times are by Clear's clock, except where they say otherwise.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Record {
    /// When it was first written, by the store's clock. A later time than a replica remembers shows
    /// that the store was wiped, and that another replica has started again from nothing.
    pub created_at: Option<Time>,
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
    /// Changes with each call to `retry_now`, which tells every replica to end its own back-off.
    pub retry_id: Option<u64>,
    pub merges: Vec<Merge>,
    pub guesses: Guesses,
    pub refused: Option<RefusedNote>,
    /// When a call last succeeded on an established replica, to within a few minutes.
    pub established_at: Time,
    /// When a call last succeeded on any replica. Only earlier releases read it.
    pub healthy_at: Time,
}

/// A token, as the fleet keeps it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Issued {
    pub value: Credential,
    /// The serial of the lease under which it was requested. The higher serial is the newer token.
    pub serial: i64,
    pub issued_at: Time,
    pub schedule: Schedule,
}

/// The record's note of the last failure that may have been one replica's own.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct ReplicaFailure {
    pub at: Time,
    /// The record's `retry_id` at the time. A later `retry_now` ends the spacing between tries.
    pub retry_id: Option<u64>,
    /// The token that was to be replaced. The note means nothing once that has happened.
    pub token_serial: Option<i64>,
    /// How many replicas have met a lost or unreadable reply, not counting rotations.
    pub replicas_failed: u32,
    /// How many of those had proven themselves before.
    pub proven_replicas_failed: u32,
    pub token_may_be_revoked: bool,
    /// The token was expired or refused, so the replica asks any other to replace it.
    pub token_is_needed: bool,
    /// `None` if the replica died.
    pub error: Option<Report>,
}

/// The record's note that some replica's calls are all being refused, for the others' status.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct RefusedNote {
    /// The last refusal, to within a few minutes.
    pub at: Time,
    /// The note means nothing once this token has been replaced.
    pub token_serial: Option<i64>,
    /// `false` if the calls may all be on one route that always refuses.
    pub is_certain: bool,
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
    /// The lease's holder gave up before sending anything.
    Unsent,
    Granted(Issued),
    /// It met a fault that any replica would meet.
    FleetFailed(Backoff),
    /// It met a fault that may be this replica's own.
    ReplicaFailed(ReplicaFailure, Fault),
}

impl Issued {
    /// A token that the user already had. Any token that was requested under a lease is newer.
    pub fn inherited(value: Credential, expires_at: Option<Time>, now: Time) -> Self {
        let schedule = expires_at.map(|time| Schedule::for_remainder(time, now));
        Self { value, serial: 0, issued_at: now, schedule: schedule.unwrap_or_default() }
    }
}

impl RefusedNote {
    /// Once nobody calls, nothing would show that Clear has recovered, so a note lapses.
    pub fn is_recent(&self, now: Time) -> bool {
        now.distance(self.at) < QUIET_PERIOD
    }
}

impl Record {
    pub fn schedule(&self) -> Option<Schedule> {
        self.token.as_ref().map(|token| token.schedule)
    }

    pub fn token_serial(&self) -> Option<i64> {
        self.token.as_ref().map(|token| token.serial)
    }

    /// The back-off that binds everyone. Version 0.1.0 also stores one for a replica's own fault, which
    /// is left out here.
    pub fn fleet_backoff(&self) -> Option<&(Backoff, LeaseId)> {
        self.backoff.as_ref().filter(|(backoff, _)| {
            backoff.fault == Fault::OverQuota
                || matches!(backoff.error.kind, ErrorKind::SecretRejected | ErrorKind::Server)
        })
    }

    /// Whether Clear may have issued a token that nobody received, which revoked the one in the record.
    pub fn token_may_be_revoked(&self) -> bool {
        // Version 0.1.0 stores a lost reply as the fleet's back-off, and writes no note.
        let old_style = self.backoff.as_ref().filter(|_| self.fleet_backoff().is_none());
        old_style.is_some_and(|(backoff, _)| backoff.fault.may_have_revoked())
            || self.open_failure().is_some_and(|note| note.token_may_be_revoked)
    }

    /// The note that calls are being refused, unless a token has come since.
    pub fn open_refusal(&self) -> Option<RefusedNote> {
        self.refused.filter(|note| note.token_serial == self.token_serial())
    }

    /// A note for a request whose reply nobody will ever read.
    pub(super) fn abandoned_request(&self, now: Time) -> ReplicaFailure {
        ReplicaFailure { token_may_be_revoked: true, ..self.next_failure(now) }
    }

    /// A note for a failure at `now`, which keeps what is known from earlier ones.
    pub(super) fn next_failure(&self, now: Time) -> ReplicaFailure {
        ReplicaFailure {
            at: now,
            retry_id: self.retry_id,
            token_serial: self.token_serial(),
            token_is_needed: false,
            error: None,
            ..self.open_failure().cloned().unwrap_or_default()
        }
    }

    /// The last failure, unless a token has come since.
    pub(super) fn open_failure(&self) -> Option<&ReplicaFailure> {
        self.last_failure.as_ref().filter(|note| note.token_serial == self.token_serial())
    }

    /// Takes the lease, and counts the request. Counting comes before sending, so that a replica
    /// which dies in between errs on the safe side.
    pub(super) fn begin(
        &mut self,
        reason: Reason,
        quota: Quota,
        now: Now,
        store_time: Time,
    ) -> Lease {
        let (id, budget_before, guesses_before) =
            (LeaseId::random(), self.budget, self.guesses.clone());
        self.budget = budget_before.charged(1, quota, now);
        if let Some(guess) = reason.guess() {
            self.guesses.add(guess, self.token_serial(), now.latest);
        }
        self.hold(id, store_time);
        self.merges.retain(|merge| now.steady.since(merge.at) < DAY);
        let (serial, budget_after) = (self.serial, self.budget);
        Lease { id, serial, reason, guesses_before, budget_before, budget_after }
    }

    pub(super) fn hold(&mut self, lease: LeaseId, store_time: Time) {
        self.lease = Some(lease);
        // Following the store's clock keeps serials in order even across a wipe.
        self.serial = self.serial.saturating_add(1).max(store_time.0);
    }

    /// Enters how a request ended, and frees its lease.
    ///
    /// A swap whose answer was lost is repeated, so doing this twice must change nothing more. And a
    /// holder that was too slow may find its lease taken over. It then adds its token if there is no
    /// newer one, and leaves everything else to the new holder.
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
            }
        }
        if self.lease.take_if(|held| held.is_renewal_of(lease.id)).is_none() {
            return;
        }
        let (sent, may_have_revoked) = match outcome {
            Outcome::Unsent => (false, false),
            Outcome::Granted(_) => (true, true),
            Outcome::FleetFailed(backoff) => {
                self.backoff = Some((backoff.clone(), lease.id));
                (true, false)
            }
            Outcome::ReplicaFailed(note, fault) => {
                let sent = *fault != Fault::Unreachable;
                self.last_failure = Some(note.clone());
                // Drop the fleet's expired back-off. Its start time is read from `budget.last_at`,
                // which this request has just overwritten.
                self.backoff.take_if(|_| sent);
                (sent, fault.may_have_revoked())
            }
        };
        // Take back a guess whose request surely replaced nothing. Otherwise a replica that Clear turns away
        // could use up the guesses of those that it would serve. Restoring the old counts undoes nobody
        // else's change, because no replica changes them while another holds the lease.
        if !may_have_revoked {
            self.guesses.clone_from(&lease.guesses_before);
        }
        // If another replica has added to the budget meanwhile, the charge stands as it was made.
        if self.budget != lease.budget_after {
            return;
        }
        if !sent {
            self.budget = lease.budget_before.after_unsent_request();
        } else if let Some(correction) = correction {
            // Before the first `Date` header, every time in the budget was off by the same amount.
            let shift = if self.clock_offset.is_none() { correction.by_millis } else { 0 };
            let before = lease.budget_before.shifted(shift, correction.now);
            self.budget = before.charged_at_reply(lease.budget_after, correction, quota);
        }
    }

    /// Puts back whatever the store has lost, through a wipe or a failover, and `known` remembers.
    pub(super) fn restore(&mut self, known: &Self, quota: Quota) {
        let was_recreated = known.created_at.is_some() && known.created_at < self.created_at;
        if was_recreated {
            self.created_at = known.created_at;
            self.budget = known.budget.plus(self.budget, quota);
        } else if known.budget.attempts > self.budget.attempts {
            self.budget = known.budget;
            self.backoff = self.backoff.take().or_else(|| known.backoff.clone());
        }
        self.serial = self.serial.max(known.serial);
        self.clock_offset = self.clock_offset.or(known.clock_offset);
        // Equal serials mean the same token, or two that were given at start-up. The store's stays.
        if self.token_serial() < known.token_serial() {
            self.token.clone_from(&known.token);
        }
        // Put back the note that this token may be revoked, if the store never got it or has lost it.
        let doubt = known.last_failure.as_ref().filter(|note| note.token_may_be_revoked);
        if doubt.is_some_and(|note| note.token_serial == self.token_serial())
            && !self.token_may_be_revoked()
        {
            self.last_failure = doubt.cloned();
        }
    }

    /// Counts requests that were made during a store outage. Those that are counted already are
    /// skipped, because an earlier swap may have worked although its answer was lost.
    pub(super) fn merge(&mut self, id: u64, requests: &[Now], quota: Quota, now: Time) {
        let counted =
            self.merges.iter().find(|merge| merge.id == id).map_or(0, |merge| merge.requests);
        let Some(uncounted @ [_, ..]) = requests.get(counted..) else { return };
        let charge = |budget: Budget, at: &Now| budget.charged(1, quota, *at);
        self.budget = uncounted.iter().fold(self.budget, charge).with_debt_capped(quota, now);
        self.merges.retain(|merge| merge.id != id);
        self.merges.insert(0, Merge { id, requests: requests.len(), at: now });
        self.merges.truncate(MAX_MERGES);
    }
}
