//! What holds this replica back, as against the fleet.
//!
//! A fault that may come from where a process runs or how it is set up is kept here, in memory. It
//! then delays no other replica, and a restart forgets it. Its request is still counted in the record.

use std::time::Duration;

use super::{Record, Replica, lease::LeaseId, record::ReplicaFailure};
use crate::{
    error::{Error, Failure, Report},
    limits::{HANDOVER_PERIOD, LONGEST_BACKOFF, RESERVE_PERIOD, YIELD},
    policy::{Backoff, Fault, Priority, Reason, Restraints, UnclearFailures},
    util::time::Time,
};

#[derive(Default)]
pub(super) struct Standing {
    has_got_token: bool,
    /// From this replica's last failure of its own, with the serial of the token in use then.
    backoff: Option<(Backoff, Option<i64>)>,
    /// The lease under which this replica last set the fleet's back-off.
    fleet_backoff: Option<LeaseId>,
    retry_id: Option<u64>,
}

impl Standing {
    pub fn granted(&mut self) {
        (self.has_got_token, self.backoff) = (true, None);
    }

    pub fn set_fleet_backoff(&mut self, lease: LeaseId) {
        self.fleet_backoff = Some(lease);
    }

    /// Obeys a call to end the back-offs.
    pub fn follow(&mut self, record: &Record) {
        if record.retry_id.is_some() && record.retry_id != self.retry_id {
            (self.backoff, self.retry_id) = (None, record.retry_id);
        }
    }
}

impl Replica {
    /// `has_traffic` says that its business calls succeed, and `wanted_for` how long it has wanted a
    /// token while nobody held the lease.
    pub fn restraints(&self, has_traffic: bool, wanted_for: Duration) -> Restraints {
        let (record, now) = (&self.record, self.clock.now().latest);
        let own = self.standing.backoff.as_ref();
        // With no token so far, there is nobody to keep a reserve for.
        let failure = record.last_failure.as_ref().filter(|_| record.token.is_some());
        let failure = failure.filter(|it| now.since(it.at) < RESERVE_PERIOD);
        let priority = match (own, failure) {
            (Some((backoff, _)), _) if backoff.fault != Fault::Unreachable => Priority::Failed,
            (_, None) => Priority::Full,
            _ if self.standing.has_got_token => Priority::Full,
            // An operator who has asked for a retry since may have mended the cause.
            (_, Some(it)) if has_traffic || it.retry_id != record.retry_id => Priority::Unproven,
            _ => Priority::Untried,
        };
        let backoffs = [own.map(|(backoff, _)| backoff.clone()), self.fleet_backoff()];
        let unclear = record
            .open_failure()
            .filter(|it| it.unclear_failures > 0 && it.retry_id == record.retry_id);
        let yields = own.is_some() && self.stored.is_shared() && !self.is_offline();
        Restraints {
            quota: self.quota,
            budget: record.budget,
            priority,
            backoff: backoffs.into_iter().flatten().max_by_key(|it| it.until),
            unclear_failures: unclear.map(|it| UnclearFailures {
                requests: it.unclear_failures,
                replicas: if self.standing.has_got_token { 0 } else { it.replicas_failed },
                last_at: it.at,
            }),
            yield_for: if yields { YIELD.saturating_sub(wanted_for) } else { Duration::ZERO },
        }
    }

    /// The fault that stands between this replica and the next token.
    pub fn fault(&self) -> Option<Error> {
        let own = self.standing.backoff.iter();
        let own = own.filter(|(_, token)| *token == self.record.token_serial());
        let backoffs = own.map(|(backoff, _)| backoff.clone()).chain(self.fleet_backoff());
        let latest = backoffs.max_by_key(|it| it.until);
        latest.filter(|it| it.stands(self.clock.now().latest)).map(|it| it.error())
    }

    /// Another replica's own fault, if the fleet lacks a token because of it.
    pub fn fault_elsewhere(&self) -> Option<Error> {
        let (record, now) = (&self.record, self.clock.now().latest);
        let failure = record.open_failure();
        let (report, at) = match failure.and_then(|it| Some((it.error.as_ref()?, it.at))) {
            Some(noted) => noted,
            None => (&record.backoff.as_ref()?.0.error, record.budget.last_at),
        };
        let is_wanted = record.schedule().is_none_or(|it| it.is_due(now) || it.is_expired(now))
            || failure.is_some_and(|it| it.token_is_needed);
        let is_recent = now.since(at) < LONGEST_BACKOFF * 2;
        (is_wanted && is_recent).then(|| Error::from_report(read_from_store(report.clone(), at)))
    }

    /// Whether a replica has just failed to replace a dead token, and this one might do better.
    pub fn is_asked_to_help(&self) -> bool {
        let now = self.clock.now().latest;
        let failure = self.record.open_failure().filter(|_| self.standing.backoff.is_none());
        failure.is_some_and(|it| it.token_is_needed && now.since(it.at) < HANDOVER_PERIOD)
    }

    pub fn token_may_be_revoked(&self) -> bool {
        self.record.backoff.as_ref().is_some_and(|(it, _)| it.may_have_revoked())
            || self.record.open_failure().is_some_and(|it| it.token_may_be_revoked)
    }

    /// Starts or lengthens this replica's own back-off, and gives the note for the others.
    pub(super) fn fail_alone(&mut self, failure: &Failure, reason: Reason) -> ReplicaFailure {
        let now = self.clock.now().latest;
        let previous = self.standing.backoff.as_ref().map(|(backoff, _)| backoff);
        let backoff = Backoff::after(previous, failure, self.quota, now, fastrand::f64());

        let mut note = self.record.next_failure(now, Some(backoff.error.clone()));
        note.token_is_needed = matches!(reason, Reason::Expired | Reason::Refused);
        if backoff.may_have_revoked() {
            note.token_may_be_revoked = true;
            note.unclear_failures = note.unclear_failures.saturating_add(1);
            let is_another = previous.is_none() && reason != Reason::Rotation;
            note.replicas_failed = note.replicas_failed.saturating_add(is_another.into());
        }
        self.standing.backoff = Some((backoff, self.record.token_serial()));
        note
    }

    fn fleet_backoff(&self) -> Option<Backoff> {
        let (backoff, lease) = self.record.fleet_backoff()?;
        let requested_at = self.record.budget.last_at;
        let mut backoff = backoff.clone();
        if self.standing.fleet_backoff != Some(*lease) {
            backoff = backoff.capped(requested_at, self.quota);
            backoff.error = read_from_store(backoff.error, requested_at);
        }
        Some(backoff)
    }
}

fn read_from_store(mut report: Report, at: Time) -> Report {
    report.message = format!("read from the token store, from {at}: {}", report.message);
    report
}
