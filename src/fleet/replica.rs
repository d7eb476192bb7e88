//! This replica's copy of the record, and the swaps that keep the store in step with it.
//!
//! A token request goes through three calls. [`Replica::begin`] takes the lease and counts the request.
//! [`Replica::granted`] or [`Replica::failed`] enters its outcome in this copy. The next
//! [`Replica::sync`] writes that outcome to the store, and is repeated until it has.

use super::{
    Clock, Issued, Lease, Record, StoredRecord,
    lease::{LEASE_OVERDUE, LONGEST_LEASE_WRITE, LeaseId},
    record::Outcome,
};
use crate::{
    error::{Error, ErrorKind},
    policy::{
        Backoff, Budget, Correction, Fault, Now, Reason,
        quota::Quota,
        refusal::{Established, QUIET_PERIOD},
    },
    util::{random, time::Time},
};

/// How often a lost swap is tried again. Each loss means that another replica got through, so few
/// tries are ever needed.
const SWAPS: usize = 8;

pub(crate) struct Replica {
    pub clock: Clock,
    /// Whether this replica is established, in the 401 rule's sense. The worker keeps it up to date.
    pub is_established: bool,
    pub(super) quota: Quota,
    pub(super) stored: StoredRecord,
    /// All that this replica knows. It refills a store that has lost something.
    pub(super) record: Record,
    pub(super) own: OwnRequests,
    /// How the last request ended, until the store has it.
    unsaved: Option<(Lease, Outcome, Option<Correction>)>,
    /// Present during a store outage that [`StoreOutage::Continue`](crate::StoreOutage) works through.
    offline: Option<Offline>,
}

/// What one process remembers of its own token requests. A restart forgets it.
#[derive(Default)]
pub(super) struct OwnRequests {
    pub has_got_token: bool,
    /// Its own back-off, and the serial of the token that it failed to replace.
    pub backoff: Option<(Backoff, Option<i64>)>,
    /// The lease under which it last set the fleet's back-off.
    pub fleet_backoff: Option<LeaseId>,
    retry_id: Option<u64>,
}

impl OwnRequests {
    /// Ends its back-off if any replica has called `retry_now` since the last look.
    fn obey_retry(&mut self, record: &Record) {
        if record.retry_id.is_some() && record.retry_id != self.retry_id {
            (self.backoff, self.retry_id) = (None, record.retry_id);
        }
    }
}

struct Offline {
    /// Names this outage in the record, so that its requests are counted only once.
    id: u64,
    /// The budget as the store last had it.
    budget: Budget,
    requests: Vec<Now>,
}

impl Replica {
    pub fn new(stored: StoredRecord, quota: Quota, clock: Clock, token: Option<Issued>) -> Self {
        let record = Record { token, ..Record::default() };
        let own = OwnRequests::default();
        Self {
            clock,
            is_established: false,
            quota,
            stored,
            record,
            own,
            unsaved: None,
            offline: None,
        }
    }

    pub fn record(&self) -> &Record {
        &self.record
    }

    pub fn established(&self) -> Established {
        // The distance either way, so that a time from a clock that was put back lapses too.
        if self.is_established {
            Established::ThisReplica
        } else if self.clock.now().latest.distance(self.record.established_at) < QUIET_PERIOD {
            Established::AnotherReplica
        } else {
            Established::Nobody
        }
    }

    /// Whether it knows of a token request that the store does not.
    pub fn has_unsaved(&self) -> bool {
        self.unsaved.is_some()
            || self.offline.as_ref().is_some_and(|offline| !offline.requests.is_empty())
    }

    /// Whether the store's own clock shows that the lease's holder has stopped renewing it.
    pub fn lease_is_overdue(&self) -> bool {
        // The serial is the store's time at the last renewal.
        let age = self.stored.age_of(Time(self.record.serial));
        self.record.lease.is_some() && age.is_some_and(|age| age > LEASE_OVERDUE)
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
            // A lease write that timed out may still be on its way, and would land after this read with
            // nobody left to refund it. So write even if nothing has changed. Either our swap wins, and
            // the late one then finds other bytes and fails, or it loses, and the next read shows the lease.
            let write_may_land = self.stored.swap_may_land()
                && matches!(self.unsaved, Some((_, Outcome::Unsent, _)));
            let is_in_step = (is_blank || found.as_ref() == Some(&record)) && !write_may_land;
            if is_in_step || self.stored.swap(&mut record, &self.clock).await? {
                (self.record, self.unsaved, self.offline) = (record, None, None);
                self.own.obey_retry(&self.record);
                return Ok(());
            }
        }
        let message = "the token store keeps changing under us; check that its swap is atomic";
        Err(Error::new(ErrorKind::Store, message))
    }

    /// Until the next sync, changes go to this copy alone. Returns `false`, and does nothing, if the
    /// store works but holds a later release's record.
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

    /// Changes the record. Returns `false` if another replica has written since the last sync.
    pub async fn update(&mut self, change: impl FnOnce(&mut Record)) -> Result<bool, Error> {
        let mut record = self.record.clone();
        change(&mut record);
        Ok(record == self.record || self.write(record).await?)
    }

    /// Ends every replica's back-off. Returns whether the swap won.
    pub async fn end_backoffs(&mut self) -> Result<bool, Error> {
        let retry_id = Some(random::unique());
        let won =
            self.update(|record| (record.backoff, record.retry_id) = (None, retry_id)).await?;
        self.own.obey_retry(&self.record);
        Ok(won)
    }

    /// Ends the lease of a replica that has died. Returns whether the swap won.
    pub async fn break_lease(&mut self) -> Result<bool, Error> {
        let note = self.record.abandoned_request(self.clock.now().latest);
        self.update(|record| (record.lease, record.last_failure) = (None, Some(note))).await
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
        // Set before the write, whose outcome we may never learn: it can fail after landing, or this
        // future can be dropped. The next sync then frees the lease and refunds the request.
        self.unsaved = Some((lease.clone(), Outcome::Unsent, None));
        if !self.write(record).await? {
            self.unsaved = None;
            return Ok(None);
        }
        // If the write stalled, another replica may have taken over by now, and our request would
        // revoke its token.
        if self.clock.now().latest.since(now.latest) > LONGEST_LEASE_WRITE {
            return Ok(None);
        }
        // This stands if the worker is dropped with its runtime before the reply comes.
        let lost =
            Outcome::ReplicaFailed(self.record.abandoned_request(now.latest), Fault::Transient);
        self.unsaved = Some((lease.clone(), lost, None));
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
        (self.own.has_got_token, self.own.backoff) = (true, None);
        self.finish(lease, Outcome::Granted(token), correction);
    }

    pub(super) fn finish(
        &mut self,
        lease: Lease,
        outcome: Outcome,
        correction: Option<Correction>,
    ) {
        if let (Some(offline), Outcome::ReplicaFailed(_, Fault::Unreachable)) =
            (&mut self.offline, &outcome)
        {
            offline.requests.pop();
        }
        self.record.settle(&lease, &outcome, correction, self.quota);
        if !self.is_offline() {
            self.unsaved = Some((lease, outcome, correction));
        }
    }

    /// What the store has, with whatever it has lost put back. Offline requests are left to a merge.
    fn combine(&self, found: Option<&Record>) -> Record {
        let budget = self.offline.as_ref().map_or(self.record.budget, |offline| offline.budget);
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
