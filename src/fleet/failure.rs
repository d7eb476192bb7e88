//! What a failed token request means for this replica, and for the others.
//!
//! Some faults would meet any replica, such as a wrong secret. Their back-off goes into the record and
//! binds everyone. Others may come from where one process runs, such as an address that is off Clear's
//! allow-list. If those bound everyone, one broken replica would stop the fleet. So their back-off
//! stays in that process's memory, and the record gets only a note, a [`ReplicaFailure`].

use std::time::Duration;

use super::{
    lease::Lease,
    record::{Outcome, RefusedNote, ReplicaFailure},
    replica::Replica,
};
use crate::{
    error::{Error, ErrorKind, Failure, Report},
    policy::{
        self, Backoff, Correction, Fault, LONGEST_BACKOFF, Limits, Priority, Reason,
        refusal::Established,
    },
    util::time::Time,
};

/// How long a note counts as current. A replica that is still failing has renewed it by then.
const NOTE_LIFETIME: Duration = LONGEST_BACKOFF.saturating_mul(2);

impl Replica {
    /// What holds back this replica's next token request. `wanted_for` is how long it has been free to
    /// make one, with nobody holding the lease.
    pub fn limits(&self, wanted_for: Duration) -> Limits {
        let (record, now, priority) = (&self.record, self.clock.now().latest, self.priority());
        let note = record.open_failure();

        // With no sign of a better or a worse replica, there is nobody to give a head start to.
        let has_rivals = note.is_some() || self.established() == Established::AnotherReplica;
        let gives_way = has_rivals && self.stored.is_shared() && !self.is_offline();
        let head_start = gives_way.then(|| policy::head_start(priority, self.own.has_got_token));

        // A proven replica is not slowed by others' failures, which say nothing about Clear.
        let spacing = note.filter(|note| note.retry_id == record.retry_id).map(|note| {
            let is_proven = priority == Priority::Proven;
            let failed = if is_proven { note.proven_replicas_failed } else { note.replicas_failed };
            // The distance either way, so that a clock which is put back cannot stretch the wait.
            policy::spacing(failed).saturating_sub(now.distance(note.at))
        });

        Limits {
            quota: self.quota,
            budget: record.budget,
            priority,
            backoff: self.longer_backoff(self.own.backoff.as_ref()),
            delay: head_start
                .map(|wait| wait.saturating_sub(wanted_for))
                .max(spacing)
                .unwrap_or_default(),
        }
    }

    fn priority(&self) -> Priority {
        match &self.own.backoff {
            // A failure to connect costs nothing, so it is no reason to hold the reserve back.
            Some((backoff, _)) if backoff.fault != Fault::Unreachable => Priority::Failed,
            _ if self.own.has_got_token || self.is_established => Priority::Proven,
            _ => Priority::Unproven,
        }
    }

    /// Forgets this replica's old back-off, and with it the low priority. Call it while no token is
    /// wanted: a replica that still wants one keeps its back-off, so that the next one doubles.
    pub fn forget_old_backoff(&mut self) {
        let now = self.clock.now().latest;
        self.own.backoff.take_if(|(backoff, _)| !backoff.is_recent(now));
    }

    /// Whether another replica has failed to replace a token that it found dead, and this one might
    /// do better.
    pub fn is_asked_to_help(&self) -> bool {
        let note = self.record.open_failure().filter(|_| self.own.backoff.is_none());
        note.is_some_and(|note| note.token_is_needed && self.is_current(note.at))
    }

    /// The fault that stands between this replica and the next token.
    pub fn fault(&self) -> Option<Error> {
        let own =
            self.own.backoff.as_ref().filter(|(_, token)| *token == self.record.token_serial());
        let backoff = self.longer_backoff(own);
        backoff
            .filter(|backoff| backoff.is_recent(self.clock.now().latest))
            .map(|backoff| backoff.error())
    }

    /// Another replica's fault, if the fleet may lack a live token because of it.
    pub fn fault_elsewhere(&self) -> Option<Error> {
        let (record, now) = (&self.record, self.clock.now().latest);
        let note = record.open_failure();
        let noted = note.and_then(|note| Some((note.error.as_ref()?, note.at)));
        let old_style =
            record.backoff.as_ref().map(|(backoff, _)| (&backoff.error, record.budget.last_at));
        let is_wanted = record
            .schedule()
            .is_none_or(|schedule| schedule.is_due(now) || schedule.is_expired(now))
            || note.is_some_and(|note| note.token_is_needed);
        if let Some((report, at)) =
            noted.or(old_style).filter(|(_, at)| is_wanted && self.is_current(*at))
        {
            return Some(Error::from_report(read_from_store(report.clone(), at)));
        }
        let is_in_doubt = record.token_may_be_revoked() || self.lease_is_overdue();
        (is_in_doubt && record.token.is_some()).then(|| {
            let message = "a token request got no usable reply, and may have revoked the stored token; \
                           the next 401, `clear-auth token` or `settled_token()` replaces it";
            Error::new(ErrorKind::Transport, message)
        })
    }

    /// Whether a note that calls are refused still holds: it is recent, or a fault has kept the token in use.
    pub fn is_standing(&self, note: RefusedNote) -> bool {
        note.is_recent(self.clock.now().latest)
            || self.fault().or_else(|| self.fault_elsewhere()).is_some()
    }

    /// Enters a failed request, in this copy now and in the store at the next sync.
    pub fn failed(&mut self, lease: Lease, failure: &Failure, correction: Option<Correction>) {
        let outcome = self.back_off(failure, &lease);
        self.finish(lease, outcome, correction);
    }

    /// Enters a failure to connect, which came before any lease.
    pub async fn failed_to_connect(
        &mut self,
        failure: &Failure,
        reason: Reason,
    ) -> Result<(), Error> {
        let earlier = self.record.last_failure.clone();
        let note = self.back_off_alone(failure, reason);
        if !self.is_offline() {
            self.sync().await?;
        }
        // Connecting takes time, and holds no lease. If another replica has meanwhile got a token or
        // written its own note, ours is out of date, and must not replace what that one knows.
        if (note.token_serial, &earlier) == (self.record.token_serial(), &self.record.last_failure)
        {
            self.update(|record| record.last_failure = Some(note)).await?;
        }
        Ok(())
    }

    /// Starts or lengthens the back-off that `failure` calls for, and gives what the record must learn.
    fn back_off(&mut self, failure: &Failure, lease: &Lease) -> Outcome {
        if !failure.affects_fleet {
            let note = self.back_off_alone(failure, lease.reason);
            return Outcome::ReplicaFailed(note, Fault::of(failure));
        }
        self.own.fleet_backoff = Some(lease.id);
        let previous = self.record.fleet_backoff().map(|(backoff, _)| backoff);
        let now = self.clock.now().latest;
        Outcome::FleetFailed(Backoff::after(previous, failure, self.quota, now, fastrand::f64()))
    }

    /// Starts or lengthens this replica's own back-off, and gives the note for the others.
    fn back_off_alone(&mut self, failure: &Failure, reason: Reason) -> ReplicaFailure {
        let now = self.clock.now().latest;
        let previous = self.own.backoff.as_ref().map(|(backoff, _)| backoff);
        let backoff = Backoff::after(previous, failure, self.quota, now, fastrand::f64());
        let may_have_revoked = backoff.fault.may_have_revoked();

        let mut note = self.record.next_failure(now);
        note.error = Some(backoff.error.clone());
        note.token_is_needed = matches!(reason, Reason::Expired | Reason::Refused(_));
        note.token_may_be_revoked |= may_have_revoked;
        if may_have_revoked && previous.is_none() && !matches!(reason, Reason::Rotation) {
            let was_proven = self.priority() == Priority::Proven;
            note.replicas_failed = note.replicas_failed.saturating_add(1);
            note.proven_replicas_failed =
                note.proven_replicas_failed.saturating_add(was_proven.into());
        }
        self.own.backoff = Some((backoff, self.record.token_serial()));
        note
    }

    /// The longer of `own` and the fleet's back-off. The time left counts before the end time, because a
    /// back-off that a wrong clock set far ahead has no time left, and must not hide the other.
    fn longer_backoff(&self, own: Option<&(Backoff, Option<i64>)>) -> Option<Backoff> {
        let now = self.clock.now().latest;
        let both = own.map(|(backoff, _)| backoff.clone()).into_iter().chain(self.fleet_backoff());
        both.max_by_key(|backoff| (backoff.remaining(now), backoff.until))
    }

    fn is_current(&self, noted_at: Time) -> bool {
        self.clock.now().latest.since(noted_at) < NOTE_LIFETIME
    }

    fn fleet_backoff(&self) -> Option<Backoff> {
        let (backoff, lease) = self.record.fleet_backoff()?;
        let requested_at = self.record.budget.last_at;
        let mut backoff = backoff.clone();
        if self.own.fleet_backoff != Some(*lease) {
            backoff = backoff.capped(requested_at, self.quota);
            backoff.error = read_from_store(backoff.error, requested_at);
        }
        Some(backoff)
    }
}

/// Marks an error as another process's, so that nobody looks for its cause in this one.
fn read_from_store(mut report: Report, at: Time) -> Report {
    report.message = format!("read from the token store, from {at}: {}", report.message);
    report
}
