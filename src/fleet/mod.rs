//! What the replicas of one secret share, and how they agree on it.
//!
//! The [`Record`] holds the token, the budget and the lease. A [`Replica`] keeps a copy, and changes
//! the store's only by compare-and-swap. Whoever swaps in a lease may ask Clear, and the others wait
//! for its token. A single process is a fleet of one on the memory store.

mod clock;
mod format;
mod lease;
mod record;
mod replica;
mod seal;
mod standing;
mod stored;
#[cfg(test)]
mod tests;

pub(crate) use self::{
    clock::{Clock, WallClock},
    lease::{Lease, LeaseWatch},
    record::{Issued, Record},
    replica::Replica,
    stored::StoredRecord,
};
use crate::{error::Error, util::credential::Credential};

/// The key under which a store keeps the record of `secret`.
pub(crate) fn record_key(secret: &Credential, token_url: &str) -> Result<String, Error> {
    Ok(seal::Seal::new(secret, token_url)?.name().to_owned())
}
