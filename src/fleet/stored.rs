//! Loads and swaps one secret's record, converting between a [`Record`] and the store's sealed bytes.

use std::{mem, sync::Arc, time::Duration};

use tokio::time::Instant;

use super::{
    clock::Clock,
    format,
    record::Record,
    seal::{Seal, Unopened},
};
use crate::{
    error::{Error, ErrorKind},
    store::AnyStore,
    telemetry,
    util::{credential::Credential, time::Time},
};

pub(crate) struct StoredRecord {
    manager: Arc<str>,
    store: AnyStore,
    seal: Seal,
    /// The bytes that the next swap expects to find.
    bytes: Option<Vec<u8>>,
    /// A swap has lost since `bytes` were loaded, so the next load must show other bytes.
    outdated: bool,
    /// A swap from `bytes` has failed or was dropped, and may yet take effect.
    swap_may_land: bool,
    /// `bytes` are in the format of a later release.
    newer: bool,
    /// When `bytes` were loaded, by the store's clock or else by this machine's.
    loaded_at: Option<(Time, Instant)>,
    has_clock: bool,
}

impl StoredRecord {
    pub fn new(
        manager: Arc<str>,
        store: AnyStore,
        secret: &Credential,
        token_url: &str,
    ) -> Result<Self, Error> {
        Ok(Self {
            seal: Seal::new(secret, token_url)?,
            manager,
            store,
            bytes: None,
            outdated: false,
            swap_may_land: false,
            newer: false,
            loaded_at: None,
            has_clock: false,
        })
    }

    pub(super) fn is_absent(&self) -> bool {
        self.bytes.is_none()
    }

    pub(super) fn swap_may_land(&self) -> bool {
        self.swap_may_land
    }

    pub(super) fn is_newer(&self) -> bool {
        self.newer
    }

    pub(super) fn is_shared(&self) -> bool {
        self.store.is_shared()
    }

    /// The time by the store's clock, or else by this machine's.
    pub(super) fn now(&self, clock: &Clock) -> Time {
        self.loaded_at.map_or_else(|| clock.wall(), |(time, then)| time + then.elapsed())
    }

    /// How long before the last load `time` was, if the store has a clock to tell.
    pub(super) fn age_of(&self, time: Time) -> Option<Duration> {
        self.loaded_at.filter(|_| self.has_clock).map(|(loaded_at, _)| loaded_at.since(time))
    }

    /// `None` for a record that is absent or damaged.
    pub(super) async fn load(&mut self, clock: &Clock) -> Result<Option<Record>, Error> {
        let snapshot = self.store.load(self.seal.name()).await?;
        if mem::take(&mut self.outdated) && snapshot.value() == self.bytes.as_deref() {
            let message = "the token store refused a swap from the value that it shows; \
                           check it with `testing::check_store`, and that it reads no stale replica";
            return Err(Error::new(ErrorKind::Store, message));
        }
        // No two writes have the same bytes, so once they have changed, no earlier swap can match.
        self.swap_may_land &= snapshot.value() == self.bytes.as_deref();
        self.has_clock = snapshot.time().is_some();
        self.loaded_at =
            Some((snapshot.time().map_or_else(|| clock.wall(), Time::from), Instant::now()));
        self.bytes = snapshot.value().map(<[u8]>::to_vec);
        let opened = self.bytes.as_deref().map(|bytes| open(&self.seal, bytes)).transpose();
        self.newer = matches!(opened, Err(Unopened::Newer { .. }));
        opened.or_else(|unopened| match unopened {
            Unopened::Damaged => {
                telemetry::damaged_record(&self.manager, self.seal.name());
                Ok(None)
            }
            Unopened::Newer { version } => {
                let message = format!(
                    "the token record {} has format version {version}, from a newer clear-auth; \
                     it was left alone, so upgrade this program",
                    self.seal.name(),
                );
                Err(Error::new(ErrorKind::Store, message))
            }
        })
    }

    /// Writes `record` unless the store has changed since the last load, and says whether it did.
    pub(super) async fn swap(&mut self, record: &mut Record, clock: &Clock) -> Result<bool, Error> {
        record.created_at.get_or_insert(self.now(clock));
        record.written_at = clock.now().steady;
        let sealed = close(&self.seal, record)?;
        self.swap_may_land = true;
        let won = self.store.swap(self.seal.name(), self.bytes.as_deref(), &sealed).await?;
        (self.outdated, self.swap_may_land) = (!won, false);
        if won {
            self.bytes = Some(sealed);
        }
        Ok(won)
    }
}

pub(super) fn open(seal: &Seal, bytes: &[u8]) -> Result<Record, Unopened> {
    format::decode(&seal.open(bytes)?).ok_or(Unopened::Damaged)
}

pub(super) fn close(seal: &Seal, record: &Record) -> Result<Vec<u8>, Error> {
    let json = format::encode(record)
        .map_err(|_| Error::new(ErrorKind::Store, "could not encode the token record"))?;
    seal.seal(json)
}
