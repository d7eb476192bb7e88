//! What the replicas of one secret share, and how they agree on it.
//!
//! A *replica* is one [`TokenManager`](crate::TokenManager), and a *fleet* is all those that use one
//! secret and one store. A single process is a fleet of one on the memory store.
//!
//! The fleet shares one [`Record`], which holds the token, the budget and the lease. Each [`Replica`]
//! keeps a copy, and changes the store's only by compare-and-swap. The replica that swaps in a
//! [`Lease`] may ask Clear, and the others wait for its token.
//!
//! | Module | Job |
//! |---|---|
//! | [`record`], [`replica`] | the shared value, and the swaps that change it |
//! | [`lease`] | who may ask Clear, and when a dead holder is replaced |
//! | [`failure`] | which replicas a failed request holds back |
//! | [`clock`] | the fleet's estimate of Clear's time |
//! | [`stored`], [`format`], [`seal`] | reading and writing the record: JSON, then encryption |

mod clock;
mod failure;
mod format;
mod lease;
mod record;
mod replica;
mod seal;
mod stored;
#[cfg(test)]
mod tests;

pub(crate) use self::{
    clock::{Clock, WallClock},
    lease::{LEASE_RENEWAL, Lease, LeaseWatch, RENEWAL_RETRY},
    record::{Issued, Record, RefusedNote},
    replica::Replica,
    stored::StoredRecord,
};
use crate::{error::Error, util::credential::Credential};

/// The key under which a store keeps the record of `secret`.
pub(crate) fn record_key(secret: &Credential, token_url: &str) -> Result<String, Error> {
    Ok(seal::Seal::new(secret, token_url)?.name().to_owned())
}
