//! One step toward a good token: sync, follow the lease, decide, act.

use std::{sync::Arc, time::Duration};

use tokio::time::Instant;

use super::{publisher::Publisher, request, secret::SecretWatch};
use crate::{
    error::{Error, ErrorKind},
    fleet::{LeaseWatch, Replica},
    limits::{OUTAGE_WINDOW, SECRET_CHANGE_DELAY},
    manager::shared::{Shared, StoreOutage},
    policy::{self, Decision, Demand, Reason},
    telemetry,
    util::credential::Credential,
};

/// Keeps one client secret's token fresh.
pub(super) struct Refresher {
    shared: Arc<Shared>,
    secret: Credential,
    replica: Replica,
    lease: LeaseWatch,
    /// Since when a token has been wanted, with nobody holding the lease.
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

    /// Returns how long nothing more is due. An error is the store's.
    pub async fn step(
        &mut self,
        out: &mut Publisher,
        secret: &mut SecretWatch,
    ) -> Result<Duration, Error> {
        self.replica.sync().await?;
        out.fault = None;
        out.adopt(self.replica.record().token.as_ref());
        if !self.end_backoffs_if_asked(out).await? {
            return Ok(Duration::ZERO);
        }

        let Some(lease) = self.replica.record().lease else {
            return self.decide_and_act(out, secret).await;
        };
        self.wanted_since = None;
        out.refreshing(&self.replica);
        if let Some(pause) = self.lease.next_look(lease, self.replica.lease_age()) {
            return Ok(pause);
        }
        if self.replica.break_lease().await? {
            telemetry::took_over(&self.shared.config.name);
        }
        Ok(Duration::ZERO)
    }

    /// Takes the place of a step that the store has failed. It will be tried again after `pause`.
    pub async fn step_without_store(
        &mut self,
        error: Error,
        pause: Duration,
        out: &mut Publisher,
        secret: &mut SecretWatch,
    ) -> Duration {
        let is_outage = self.lease.saw_outage(OUTAGE_WINDOW);
        self.lease.note_outage();
        out.adopt(self.replica.record().token.as_ref());
        let continues = self.shared.config.store_outage == StoreOutage::Continue;
        if !(continues && self.replica.go_offline()) {
            let error = error.with_advice("no token is requested until it works again");
            out.warnings.fault(&error);
            out.deny(Some(&self.replica), pause, error);
            return pause;
        }

        let error = error.with_advice("this process gets its own tokens until it works again");
        out.warnings.fault(&error);
        out.callers.deny_rotations(&error);
        out.fault = Some(error);
        if !is_outage {
            // After a mere blip, a request of our own would revoke the fleet's token for nothing.
            out.steady(&self.replica);
            return pause;
        }
        let offline = async {
            self.end_backoffs_if_asked(out).await?;
            self.decide_and_act(out, secret).await
        };
        offline.await.map_or(pause, |next| next.min(pause))
    }

    /// Says no if the swap lost.
    async fn end_backoffs_if_asked(&mut self, out: &mut Publisher) -> Result<bool, Error> {
        let done = !out.callers.wants_retry() || self.replica.end_backoffs().await?;
        if done {
            out.callers.retry_done();
        }
        Ok(done)
    }

    async fn decide_and_act(
        &mut self,
        out: &mut Publisher,
        secret: &mut SecretWatch,
    ) -> Result<Duration, Error> {
        let replica = &mut self.replica;
        if !out.callers.share_traffic(replica).await? {
            return Ok(Duration::ZERO);
        }
        let demand = out.callers.judge(replica);
        let demand = Demand { dead: demand.dead || replica.is_asked_to_help(), ..demand };
        // Without the store, an early refresh would revoke a token that others may still be using.
        let is_offline = replica.is_offline();
        let schedule =
            replica.record().schedule().map(|it| if is_offline { it.at_expiry() } else { it });
        let wanted_for = self.wanted_since.get_or_insert_with(Instant::now).elapsed();
        // Anyone can call `rotate` in a loop, so its caller's traffic earns it no priority.
        let restraints =
            replica.restraints(out.callers.has_traffic() && !demand.rotation, wanted_for);
        let now = replica.clock.now();

        match policy::decide(schedule, demand, &restraints, now) {
            Decision::Rest(until) => {
                self.wanted_since = None;
                out.steady(replica);
                let watch = out.callers.dismiss_kept(&mut out.warnings);
                Ok(until.map_or(watch, |time| time.since(now.latest).min(watch)))
            }
            _ if self.shared.is_shut_down() => {
                let error = Error::new(ErrorKind::Shutdown, "the token manager has been shut down");
                out.deny_for_good(replica, error);
                Ok(Duration::MAX)
            }
            Decision::Delay(pause) => {
                out.steady(replica);
                Ok(pause)
            }
            Decision::Deny(pause, error) => {
                out.warnings.fault(&error);
                out.deny(Some(replica), pause, error);
                Ok(pause)
            }
            Decision::Ask(reason) => {
                // The token in use is the last secret's. Its refresh is near, and will serve for both.
                let refresh = out.refresh_in(replica).filter(|it| *it < SECRET_CHANGE_DELAY);
                if let (Reason::NoToken, false, Some(pause)) = (reason, demand.token, refresh) {
                    out.dormant(replica);
                    return Ok(pause);
                }
                if secret.confirm() {
                    request::run(&self.shared, &self.secret, replica, reason, out).await?;
                }
                Ok(Duration::ZERO)
            }
        }
    }
}
