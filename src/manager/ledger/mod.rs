//! One secret's record: this replica's copy, and the swaps that keep the store in step with it.

use std::{mem, sync::Arc, time::Duration};

use super::{Config, clock::Clock, telemetry};
use crate::{
    endpoint,
    error::{Error, ErrorKind},
    policy::{Attempt, Ending, Outcome, Reason, Record},
    quota::Quota,
    store::{AnyStore, Seal, Unopened},
    util::{credential::Credential, random, time::Time},
};

/// How long a lease is respected: time for a token request, and then for saving its token.
pub(super) const LEASE: Duration = Duration::from_secs(15);

/// Each lost swap means that another replica got through, so few are ever needed.
const SWAPS: usize = 8;

pub(super) struct Ledger {
    pub secret: Credential,
    name: Arc<str>,
    store: AnyStore,
    quota: Quota,
    seal: Seal,
    /// All that this replica knows. It refills a store that has lost something.
    record: Record,
    /// The bytes that the next swap expects to find.
    stored: Option<Vec<u8>>,
    /// A swap has failed since they were loaded.
    outdated: bool,
    /// When they were loaded, by the store's clock or else by this machine's.
    store_time: Time,
    store_has_clock: bool,
    /// How the last attempt ended, until the store has it.
    unsaved: Option<Outcome>,
}

impl Ledger {
    pub fn new(config: &Config, secret: Credential, record: Record) -> Result<Self, Error> {
        Ok(Self {
            seal: Seal::new(&secret, &config.endpoint.url.to_string())?,
            secret,
            name: config.name.clone(),
            store: config.store.clone(),
            quota: config.quota,
            record,
            stored: None,
            outdated: false,
            store_time: Time::default(),
            store_has_clock: false,
            unsaved: None,
        })
    }

    pub fn record(&self) -> &Record {
        &self.record
    }

    /// How long before the last sync the last lease was taken, if one clock can tell.
    pub fn lease_age(&self) -> Option<Duration> {
        self.store_has_clock.then(|| self.store_time.since(self.record.leased_at()))
    }

    /// Reads the store's record, and changes nothing in it.
    pub async fn peek(mut self, clock: &mut Clock) -> Result<Record, Error> {
        let record = self.load(clock).await?.unwrap_or_default();
        clock.follow(&record, self.store_time);
        Ok(record)
    }

    /// Learns what the store knows, and writes back whatever it lacks.
    pub async fn sync(&mut self, clock: &mut Clock) -> Result<(), Error> {
        for _ in 0..SWAPS {
            let found = self.load(clock).await?;
            let mut record = found.clone().unwrap_or_else(|| self.record.clone());
            record.restore(&self.record, self.quota);
            if let Some(outcome) = &self.unsaved {
                record.settle(outcome, self.quota);
                if outcome.correction.is_some() {
                    record.written_at = clock.now().steady;
                    record.clock_offset = Some(record.written_at.offset_from(self.store_time));
                }
            }
            clock.follow(&record, self.store_time);

            let blank = self.stored.is_none() && record == Record::default();
            if blank || found.as_ref() == Some(&record) {
                self.record = record;
            } else if !self.write(record, clock).await? {
                continue;
            }
            self.unsaved = None;
            return Ok(());
        }
        let message = "the token store keeps changing under us; check that its swap is atomic";
        Err(Error::new(ErrorKind::Store, message))
    }

    /// Takes the lease and counts a request. `None` means that it must not be sent.
    pub async fn begin(&mut self, reason: Reason, clock: &Clock) -> Result<Option<Attempt>, Error> {
        let mut record = self.record.clone();
        let now = clock.now();
        let attempt = record.begin(random::unique(), reason, self.quota, now, self.store_time);
        let ended = |ending| Outcome { attempt, ending, correction: None };
        // Whichever await never returns, the next sync frees the lease.
        self.unsaved = Some(ended(Ending::Unsent));
        if !self.write(record, clock).await? {
            self.unsaved = None;
            return Ok(None);
        }
        // After a stall, the request could outlast the lease and revoke a successor's token.
        if clock.now().latest.since(now.latest) > LEASE - endpoint::TIMEOUT {
            return Ok(None);
        }
        self.unsaved = Some(ended(Ending::Abandoned));
        Ok(Some(attempt))
    }

    /// Ends another replica's lease, unless the record has changed since the last sync.
    pub async fn break_lease(&mut self, clock: &Clock) -> Result<(), Error> {
        if self.amend(clock, |record| record.lease = None).await? {
            telemetry::took_over(&self.name);
        }
        Ok(())
    }

    /// Enters how an attempt ended, in this copy now and in the store at the next sync.
    pub fn end(&mut self, outcome: Outcome) {
        self.record.settle(&outcome, self.quota);
        self.unsaved = Some(outcome);
    }

    /// Changes the record, unless another replica has since the last sync. Says whether it did.
    pub async fn amend(
        &mut self,
        clock: &Clock,
        change: impl FnOnce(&mut Record),
    ) -> Result<bool, Error> {
        let mut record = self.record.clone();
        change(&mut record);
        Ok(record == self.record || self.write(record, clock).await?)
    }

    /// `None` for a record that is absent or damaged.
    async fn load(&mut self, clock: &Clock) -> Result<Option<Record>, Error> {
        let snapshot = self.store.load(self.seal.name()).await?;
        if mem::take(&mut self.outdated) && snapshot.value() == self.stored.as_deref() {
            let message = "the token store refused a swap from the value that it shows; \
                           check it with `testing::check_store`, and that it reads no stale replica";
            return Err(Error::new(ErrorKind::Store, message));
        }
        self.store_has_clock = snapshot.time().is_some();
        self.store_time = snapshot.time().map_or_else(|| clock.wall(), Time::from);
        self.stored = snapshot.value().map(<[u8]>::to_vec);
        match self.stored.as_deref().map(|bytes| open(&self.seal, bytes)) {
            None => Ok(None),
            Some(Ok(record)) => Ok(Some(record)),
            Some(Err(Unopened::Damaged)) => {
                telemetry::damaged_record(&self.name, self.seal.name());
                Ok(None)
            }
            Some(Err(Unopened::Newer { version })) => {
                let message = format!(
                    "the token record {} has format version {version}, from a newer clear-auth; \
                     it was left alone, so upgrade this program",
                    self.seal.name(),
                );
                Err(Error::new(ErrorKind::Store, message))
            }
        }
    }

    async fn write(&mut self, mut record: Record, clock: &Clock) -> Result<bool, Error> {
        record.born.get_or_insert(self.store_time);
        record.written_at = clock.now().steady;
        let sealed = close(&self.seal, &record)?;
        let won = self.store.swap(self.seal.name(), self.stored.as_deref(), &sealed).await?;
        self.outdated = !won;
        if won {
            self.record = record;
            self.stored = Some(sealed);
        }
        Ok(won)
    }
}

fn open(seal: &Seal, bytes: &[u8]) -> Result<Record, Unopened> {
    serde_json::from_slice(&seal.open(bytes)?).map_err(|_| Unopened::Damaged)
}

fn close(seal: &Seal, record: &Record) -> Result<Vec<u8>, Error> {
    let json = serde_json::to_vec(record)
        .map_err(|_| Error::new(ErrorKind::Store, "could not encode the token record"))?;
    seal.seal(json)
}

#[cfg(test)]
mod tests;
