//! One step toward a good token, for one client secret.
//!
//! 1. Sync with the store, which may bring another replica's token.
//! 2. If another replica holds the lease, wait for its token, or take over if it has died.
//! 3. Otherwise ask [`policy::decide`] what to do, and do it: rest, wait, or [`request`] a token.
//!
//! Every function here returns how long the worker may sleep. Zero means "step again at once", which
//! is also the answer to a lost swap: the next step reads what the other replica wrote.

use std::{sync::Arc, time::Duration};

use tokio::time::Instant;

use super::{publisher::Publisher, request, secret::SecretWatch};
use crate::{
    error::{Error, ErrorKind},
    fleet::{LeaseWatch, Replica},
    manager::shared::{Shared, StoreOutage},
    policy::{self, Decision, Reason},
    telemetry,
    util::{credential::Credential, time::HOUR},
};

/// Two failures of the store this close together are an outage, and not a blip.
const OUTAGE_WINDOW: Duration = Duration::from_secs(30);
/// After a change of secret, its first token waits for a caller if the old secret's token would have
/// been refreshed within this time anyway.
const SECRET_CHANGE_DELAY: Duration = HOUR;

/// Keeps one client secret's token fresh.
pub(super) struct Refresher {
    shared: Arc<Shared>,
    secret: Credential,
    replica: Replica,
    lease: LeaseWatch,
    /// Since when this replica has wanted a token, with neither a lease nor the budget in its way. The
    /// head start that it gives to better replicas counts from then.
    wanted_since: Option<Instant>,
}

impl Refresher {
    pub fn new(shared: Arc<Shared>, secret: Credential, replica: Replica) -> Self {
        Self { shared, secret, replica, lease: LeaseWatch::default(), wanted_since: None }
    }

    pub fn replica(&self) -> &Replica {
        &self.replica
    }

    pub fn has_unsaved(&self) -> bool {
        self.replica.has_unsaved()
    }

    /// Fails only if the store does. A failed token request is published, and is no error here.
    pub async fn step(
        &mut self,
        publisher: &mut Publisher,
        secret: &mut SecretWatch,
    ) -> Result<Duration, Error> {
        self.replica.sync().await?;
        publisher.fault = None;
        publisher.adopt(self.replica.record().token.as_ref());
        if !self.end_backoffs_if_asked(publisher).await? {
            return Ok(Duration::ZERO);
        }

        let Some(lease) = self.replica.record().lease else {
            return self.decide_and_act(publisher, secret).await;
        };
        self.wanted_since = None;
        publisher.refreshing(&self.replica);
        if let Some(pause) = self.lease.next_look(lease, self.replica.lease_is_overdue()) {
            return Ok(pause);
        }
        if self.replica.break_lease().await? {
            telemetry::took_over(&self.shared.config.name);
        }
        Ok(Duration::ZERO)
    }

    /// Takes the place of a step in which the store failed. The store is tried again after `pause`.
    pub async fn step_without_store(
        &mut self,
        error: Error,
        pause: Duration,
        publisher: &mut Publisher,
        secret: &mut SecretWatch,
    ) -> Duration {
        let is_outage = self.lease.saw_outage(OUTAGE_WINDOW);
        self.lease.note_outage();
        publisher.adopt(self.replica.record().token.as_ref());
        let continues = self.shared.config.store_outage == StoreOutage::Continue;
        if !(continues && self.replica.go_offline()) {
            let error = error.with_advice("no token is requested until it works again");
            publisher.warnings.fault(&error);
            publisher.deny(Some(&self.replica), pause, error);
            return pause;
        }

        let error = error.with_advice("this process gets its own tokens until it works again");
        publisher.warnings.fault(&error);
        publisher.callers.deny_rotations(&error);
        publisher.fault = Some(error);
        if !is_outage {
            // After a mere blip, a request of our own would revoke the fleet's token for nothing.
            publisher.steady(&self.replica);
            return pause;
        }
        let offline = async {
            self.end_backoffs_if_asked(publisher).await?;
            self.decide_and_act(publisher, secret).await
        };
        offline.await.map_or(pause, |next| next.min(pause))
    }

    /// Returns `false` if the swap lost.
    async fn end_backoffs_if_asked(&mut self, publisher: &mut Publisher) -> Result<bool, Error> {
        if !publisher.callers.wants_backoff_ended() {
            return Ok(true);
        }
        // Before the back-off ends, since its fault may be what keeps the note standing.
        let replica = &mut self.replica;
        let note = publisher.callers.traffic.outage.note(replica);
        let is_refused = note.is_some_and(|note| replica.is_standing(note));
        let done = replica.end_backoffs().await?;
        if done {
            publisher.callers.backoff_ended(is_refused);
        }
        Ok(done)
    }

    async fn decide_and_act(
        &mut self,
        publisher: &mut Publisher,
        secret: &mut SecretWatch,
    ) -> Result<Duration, Error> {
        let replica = &mut self.replica;
        replica.is_established = publisher.callers.traffic.is_established();
        if !publisher.callers.traffic.share(replica, &self.shared.successes).await? {
            return Ok(Duration::ZERO);
        }
        let demand = publisher.callers.demand(replica, &self.shared);
        // Without the store, an early refresh would revoke a token that others may still be using.
        let is_offline = replica.is_offline();
        let schedule = replica
            .record()
            .schedule()
            .map(|schedule| if is_offline { schedule.at_expiry() } else { schedule });
        let limits = replica.limits(self.wanted_since.get_or_insert_with(Instant::now).elapsed());
        let now = replica.clock.now();

        match policy::decide(schedule, demand, limits, now) {
            Decision::Rest(until) => {
                self.wanted_since = None;
                replica.forget_old_backoff();
                publisher.keep_token(replica);
                let hold = demand.hold.unwrap_or(Duration::MAX);
                Ok(until.map_or(hold, |time| time.since(now.latest).min(hold)))
            }
            _ if self.shared.is_shut_down() => {
                let error = Error::new(ErrorKind::Shutdown, "the token manager has been shut down");
                publisher.steady(replica);
                publisher.callers.deny_all(&error);
                Ok(Duration::MAX)
            }
            Decision::Delay(pause) => {
                publisher.refresh_is_due(replica);
                Ok(pause)
            }
            Decision::Deny(pause, error) => {
                self.wanted_since = None;
                publisher.warnings.fault(&error);
                publisher.deny(Some(replica), pause, error);
                Ok(pause)
            }
            Decision::Ask(reason) => {
                // The secret has changed, so its record has no token, and nobody is waiting. Do not
                // spend a request now if the old secret's token is to be refreshed soon anyway.
                let refresh =
                    publisher.refresh_in(replica).filter(|wait| *wait < SECRET_CHANGE_DELAY);
                if let (Reason::NoToken, false, Some(pause)) = (reason, demand.token, refresh) {
                    publisher.dormant(replica);
                    return Ok(pause);
                }
                if secret.require_fresh_read() {
                    request::run(&self.shared, &self.secret, replica, reason, publisher).await?;
                }
                Ok(Duration::ZERO)
            }
        }
    }
}
