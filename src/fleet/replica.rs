//! This replica's copy of the record, and the swaps that keep the store in step with it.

use std::time::Duration;

use super::{Clock, Issued, Lease, Record, StoredRecord, record::Outcome, standing::Standing};
use crate::{
    error::{Error, ErrorKind, Failure},
    limits::LONGEST_LEASE_WRITE,
    policy::{Backoff, Budget, Correction, Now, Reason, quota::Quota},
    util::{random, time::Time},
};

/// Each lost swap means that another replica got through, so few are ever needed.
const SWAPS: usize = 8;

pub(crate) struct Replica {
    pub clock: Clock,
    pub(super) quota: Quota,
    pub(super) stored: StoredRecord,
    /// All that this replica knows. It refills a store that has lost something.
    pub(super) record: Record,
    pub(super) standing: Standing,
    /// How the last request ended, until the store has it.
    unsaved: Option<(Lease, Outcome, Option<Correction>)>,
    /// Present from going on without the store until the store is back.
    offline: Option<Offline>,
}

struct Offline {
    id: u64,
    /// The budget as the store last had it.
    budget: Budget,
    requests: Vec<Now>,
}

impl Replica {
    pub fn new(stored: StoredRecord, quota: Quota, clock: Clock, token: Option<Issued>) -> Self {
        let record = Record { token, ..Record::default() };
        let standing = Standing::default();
        Self { clock, quota, stored, record, standing, unsaved: None, offline: None }
    }

    pub fn record(&self) -> &Record {
        &self.record
    }

    /// Whether it knows of a token request that the store does not.
    pub fn has_unsaved(&self) -> bool {
        self.unsaved.is_some() || self.offline.as_ref().is_some_and(|it| !it.requests.is_empty())
    }

    /// How long before the last sync the lease was taken or renewed, if one clock can tell.
    pub fn lease_age(&self) -> Option<Duration> {
        self.stored.age_of(Time(self.record.serial))
    }

    /// Reads the store's record, and changes nothing in it.
    pub async fn peek(&mut self) -> Result<(), Error> {
        self.record = self.stored.load(&self.clock).await?.unwrap_or_default();
        self.clock.follow(&self.record, self.stored.now(&self.clock));
        Ok(())
    }

    /// Learns what the store knows, and writes back whatever it lacks.
    pub async fn sync(&mut self) -> Result<(), Error> {
        for _ in 0..SWAPS {
            let found = self.stored.load(&self.clock).await?;
            let mut record = self.combine(found.as_ref());
            let store_time = self.stored.now(&self.clock);
            if let Some((lease, outcome, correction)) = &self.unsaved {
                record.settle(lease, outcome, *correction, self.quota);
                if correction.is_some() {
                    record.written_at = self.clock.now().steady;
                    record.clock_offset = Some(record.written_at.offset_from(store_time));
                }
            }
            self.clock.follow(&record, store_time);
            if let Some(Offline { id, requests, .. }) = &self.offline {
                record.merge(*id, requests, self.quota, self.clock.now().steady);
            }

            // A newer token is worth having, even from a store that takes no writes.
            self.record.token.clone_from(&record.token);

            let is_blank = self.stored.is_absent() && record == Record::default();
            if is_blank
                || found.as_ref() == Some(&record)
                || self.stored.swap(&mut record, &self.clock).await?
            {
                (self.record, self.unsaved, self.offline) = (record, None, None);
                self.standing.follow(&self.record);
                return Ok(());
            }
        }
        let message = "the token store keeps changing under us; check that its swap is atomic";
        Err(Error::new(ErrorKind::Store, message))
    }

    /// Until the next sync, changes go to this copy alone. Says no if the store works, but holds a
    /// later release's record.
    pub fn go_offline(&mut self) -> bool {
        if !self.stored.is_newer() && self.offline.is_none() {
            let budget = self.record.budget;
            self.offline = Some(Offline { id: random::unique(), budget, requests: Vec::new() });
        }
        !self.stored.is_newer()
    }

    pub fn is_offline(&self) -> bool {
        self.offline.is_some()
    }

    /// Changes the record, unless another replica has since the last sync. Says whether it did.
    pub async fn amend(&mut self, change: impl FnOnce(&mut Record)) -> Result<bool, Error> {
        let mut record = self.record.clone();
        change(&mut record);
        Ok(record == self.record || self.write(record).await?)
    }

    /// Ends every replica's back-off. Says whether the swap won.
    pub async fn end_backoffs(&mut self) -> Result<bool, Error> {
        let ending = self.amend(|record| {
            (record.backoff, record.retry_id) = (None, Some(random::unique()));
        });
        let won = ending.await?;
        self.standing.follow(&self.record);
        Ok(won)
    }

    /// Ends the lease of a replica that has died. Says whether the swap won.
    pub async fn break_lease(&mut self) -> Result<bool, Error> {
        let mut failure = self.record.next_failure(self.clock.now().latest, None);
        failure.token_may_be_revoked = true;
        self.amend(|record| (record.lease, record.last_failure) = (None, Some(failure))).await
    }

    /// Takes the lease and counts a request. `None` means that it must not be sent.
    pub async fn begin(&mut self, reason: Reason) -> Result<Option<Lease>, Error> {
        let (mut record, now) = (self.record.clone(), self.clock.now());
        let lease = record.begin(reason, self.quota, now, self.stored.now(&self.clock));
        if let Some(offline) = &mut self.offline {
            offline.requests.push(now);
            self.record = record;
            return Ok(Some(lease));
        }
        // Whichever await never returns, the next sync frees the lease.
        self.unsaved = Some((lease, Outcome::Unsent, None));
        if !self.write(record).await? {
            self.unsaved = None;
            return Ok(None);
        }
        // After a stall, another replica may have taken over, and the request would revoke its token.
        if self.clock.now().latest.since(now.latest) > LONGEST_LEASE_WRITE {
            return Ok(None);
        }
        self.unsaved = Some((lease, Outcome::Unknown, None));
        Ok(Some(lease))
    }

    /// Shows the others that the holder is alive. It puts back a lease that the store has lost.
    pub async fn renew(&mut self, lease: &Lease) -> Result<(), Error> {
        if self.is_offline() {
            return Ok(());
        }
        for _ in 0..SWAPS {
            let found = self.stored.load(&self.clock).await?;
            let mut record = self.combine(found.as_ref());
            let held = record.lease.unwrap_or(lease.id);
            if !held.is_renewal_of(lease.id) || record.token_serial() > Some(lease.serial) {
                break;
            }
            record.hold(held.renewed(), self.stored.now(&self.clock));
            if self.write(record).await? {
                break;
            }
        }
        Ok(())
    }

    /// Enters a new token, in this copy now and in the store at the next sync.
    pub fn granted(&mut self, lease: Lease, token: Issued, correction: Option<Correction>) {
        self.standing.granted();
        self.finish(lease, Outcome::Granted(token), correction);
    }

    /// Enters a failed request likewise.
    pub fn failed(&mut self, lease: Lease, failure: &Failure, correction: Option<Correction>) {
        let outcome = if failure.affects_fleet {
            self.standing.set_fleet_backoff(lease.id);
            let previous = self.record.fleet_backoff().map(|(backoff, _)| backoff);
            let now = self.clock.now().latest;
            Outcome::FleetFailed(Backoff::after(
                previous,
                failure,
                self.quota,
                now,
                fastrand::f64(),
            ))
        } else {
            let sent = failure.sent;
            Outcome::ReplicaFailed { failure: self.fail_alone(failure, lease.reason), sent }
        };
        if let (Some(offline), false) = (&mut self.offline, failure.sent) {
            offline.requests.pop();
        }
        self.finish(lease, outcome, correction);
    }

    /// Enters a failure to connect, which came before any lease.
    pub async fn failed_to_connect(
        &mut self,
        failure: &Failure,
        reason: Reason,
    ) -> Result<(), Error> {
        let failure = self.fail_alone(failure, reason);
        if !self.is_offline() {
            self.sync().await?;
        }
        // A token that has come meanwhile makes it old news. So does losing the swap.
        if failure.token_serial == self.record.token_serial() {
            self.amend(|record| record.last_failure = Some(failure)).await?;
        }
        Ok(())
    }

    fn finish(&mut self, lease: Lease, outcome: Outcome, correction: Option<Correction>) {
        self.record.settle(&lease, &outcome, correction, self.quota);
        if !self.is_offline() {
            self.unsaved = Some((lease, outcome, correction));
        }
    }

    /// What the store has, with whatever it has lost put back. Offline requests are left to a merge.
    fn combine(&self, found: Option<&Record>) -> Record {
        let budget = self.offline.as_ref().map_or(self.record.budget, |it| it.budget);
        let known = Record { budget, ..self.record.clone() };
        let Some(mut record) = found.cloned() else { return known };
        record.restore(&known, self.quota);
        record
    }

    async fn write(&mut self, mut record: Record) -> Result<bool, Error> {
        let won = self.is_offline() || self.stored.swap(&mut record, &self.clock).await?;
        if won {
            self.record = record;
        }
        Ok(won)
    }
}
