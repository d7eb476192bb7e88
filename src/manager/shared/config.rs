//! A manager's settings, after the builder has checked them.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use http::StatusCode;

use crate::{
    api::{endpoint::Endpoint, secret::Secret},
    error::Error,
    fleet::{Clock, Issued, Replica, StoredRecord, WallClock},
    policy::quota::Quota,
    store::AnyStore,
    util::{credential::Credential, time::Time},
};

pub(crate) struct Config {
    pub name: Arc<str>,
    /// The statuses that may mean a dead token. By default only 401 does.
    pub refusal_statuses: Vec<StatusCode>,
    pub endpoint: Endpoint,
    pub secret: Secret,
    pub secret_kind: SecretKind,
    pub store: AnyStore,
    pub store_outage: StoreOutage,
    pub quota: Quota,
    pub max_wait: Duration,
    pub wall_clock: WallClock,
    /// The token that was in use before this crate, and its expiry.
    pub initial_token: Option<(Credential, Option<Time>)>,
}

/// What the secret is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SecretKind {
    /// Clear gives tokens for it.
    ClientSecret,
    /// It is itself the token, so Clear is never asked and the store is not used.
    AccessToken,
}

/// What a manager does when it needs a token and the store is down.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum StoreOutage {
    /// Requests no token until the store is back. Calls fail once the token has expired or is dead.
    #[default]
    Wait,
    /// Requests one by itself, from the last count that it knew and within the budget. The count
    /// is merged when the store is back.
    ///
    /// **This is for a process that is the only user of its secret.** Replicas would revoke each
    /// other's tokens, and each could spend a whole quota.
    Continue,
}

impl Config {
    /// By this machine's clock.
    pub fn time_after(&self, wait: Duration) -> SystemTime {
        (Time::from((self.wall_clock)()) + wait).into()
    }

    /// Joins the fleet of those who use `secret`.
    pub fn replica(
        &self,
        secret: &Credential,
        clock: Clock,
        token: Option<Issued>,
    ) -> Result<Replica, Error> {
        let url = self.endpoint.url.to_string();
        let stored = StoredRecord::new(self.name.clone(), self.store.clone(), secret, &url)?;
        Ok(Replica::new(stored, self.quota, clock, token))
    }

    pub fn clock(&self) -> Clock {
        Clock::new(self.wall_clock.clone())
    }
}
