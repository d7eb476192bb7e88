//! Publishes the worker's results: the token, the [`Phase`] and the status.
//!
//! They go into the slot, which requests read without a lock. After each change, the waiting callers
//! whom the new slot satisfies are answered.

use std::{sync::Arc, time::Duration};

use tokio::time::Instant;

use super::{
    callers::{Caller, Callers},
    poll::LONGEST_SHARED_POLL,
};
use crate::{
    error::{Error, ErrorKind},
    fleet::{Issued, Replica},
    manager::shared::{Current, Phase, REFRESH_GRACE, Shared, Slot, Status, Token, TokenId},
    policy::refusal::PATIENCE,
    telemetry::{self, Gauges, Warnings},
    util::time::{DAY, Time},
};

/// How long callers get the last error without a new look at a shared store, which may hold another
/// replica's token by then.
const ERROR_CACHE: Duration = Duration::from_secs(1);
/// How late the worker may be for its next job before requests check on it.
const WORKER_OVERDUE: Duration = Duration::from_secs(2);

pub(super) struct Publisher {
    pub callers: Callers,
    pub warnings: Warnings,
    /// What the status shows while nothing blocks a token request, such as a store's outage.
    pub fault: Option<Error>,
    /// A token from the portal is being refused, and not just by one route.
    pub is_access_token_dead: bool,
    gauges: Gauges,
    shared: Arc<Shared>,
    /// The token in use.
    token: Option<(Issued, TokenId)>,
}

impl Publisher {
    pub fn new(shared: Arc<Shared>) -> Self {
        Self {
            callers: Callers::default(),
            warnings: Warnings::new(shared.config.name.clone()),
            fault: None,
            is_access_token_dead: false,
            gauges: Gauges::new(shared.config.name.clone()),
            token: None,
            shared,
        }
    }

    pub fn collect(&mut self) {
        self.callers.collect(&self.shared, &mut self.warnings);
    }

    /// Makes `token` the token in use, from the next change of the slot. `None` keeps the present one.
    pub fn adopt(&mut self, token: Option<&Issued>) {
        if let Some(token) = token.filter(|token| Some(*token) != self.issued()) {
            self.token = Some((token.clone(), TokenId::of(&token.value)));
            telemetry::adopted(&self.shared.config.name);
        }
        self.callers.traffic.use_token(self.id(), &self.shared.successes);
        self.callers.aim_rotations();
    }

    pub fn is_troubled(&self) -> bool {
        self.shared.slot.load().status.last_error().is_some()
    }

    /// How long until the token in use is due for a refresh, if that is still to come.
    pub fn refresh_in(&self, replica: &Replica) -> Option<Duration> {
        let refresh_at = self.issued()?.schedule.refresh_at?;
        Some(refresh_at.since(replica.clock.now().latest)).filter(|wait| !wait.is_zero())
    }

    /// Nothing is due, so requests go with the token in use.
    pub fn steady(&mut self, replica: &Replica) {
        self.publish(Phase::Steady, Some(replica));
    }

    /// As [`steady`](Self::steady), and hands their refusals back to the callers whom the 401 rule did not believe.
    pub fn keep_token(&mut self, replica: &Replica) {
        if self.callers.has_kept() {
            self.callers.traffic.outage.set_failing(true);
        }
        self.steady(replica);
        let now = replica.clock.now().latest;
        let incident = replica.record().guesses.open_incident(now);
        let wait = incident.map_or(PATIENCE, |incident| incident.wait(now));
        self.callers.dismiss_kept(self.shared.config.time_after(wait), &mut self.warnings);
    }

    /// A token will be requested in a moment. Requests still go with the token in use, but callers who
    /// want a settled token keep waiting.
    pub fn refresh_is_due(&mut self, replica: &Replica) {
        let slot = self.fill_slot(Phase::Steady, Some(replica));
        self.callers.serve(&slot, false);
    }

    /// Sends the next request to the worker, which will then fetch a token for it.
    pub fn dormant(&mut self, replica: &Replica) {
        self.publish(Phase::Stopped, Some(replica));
    }

    /// Some replica is asking Clear. The grace period starts once for each token.
    pub fn refreshing(&mut self, replica: &Replica) {
        let slot = self.shared.slot.load();
        let is_same_token =
            slot.current.as_ref().map(|current| current.id).unwrap_or_default() == self.id();
        let grace_ends = match slot.phase {
            Phase::Refreshing { grace_ends } if is_same_token => grace_ends,
            _ => Instant::now() + REFRESH_GRACE,
        };
        self.publish(Phase::Refreshing { grace_ends }, Some(replica));
    }

    /// Puts the token in use into the slot without answering anyone. A caller whose grace period ends
    /// while we connect can then fall back on it.
    pub fn show_token(&mut self, replica: &Replica) {
        let phase = self.shared.slot.load().phase.clone();
        self.fill_slot(phase, Some(replica));
    }

    /// No token can be had for `wait`, so nobody is kept waiting for one.
    pub fn deny(&mut self, replica: Option<&Replica>, wait: Duration, error: Error) {
        let error = self.publish_blocked(replica, wait, error);
        self.callers.deny_all(&error);
    }

    /// A token request has failed, and those for whom it was made share its error.
    pub fn request_failed(&mut self, replica: &Replica, wait: Duration, error: Error) {
        let error = self.publish_blocked(Some(replica), wait, error);
        self.callers.deny_askers(&error);
    }

    /// As [`steady`](Self::steady), for a token from the portal, which has no record.
    pub fn steady_alone(&mut self) {
        self.publish(Phase::Steady, None);
    }

    /// Marks the worker as stopped, and hands over the callers whom it leaves unanswered.
    pub fn close(&mut self) -> Vec<Caller> {
        let slot = Slot::clone(&self.shared.slot.load());
        self.shared.slot.store(Arc::new(Slot { phase: Phase::Stopped, ..slot }));
        self.gauges.clear();
        self.callers.take()
    }

    fn publish_blocked(
        &mut self,
        replica: Option<&Replica>,
        wait: Duration,
        error: Error,
    ) -> Error {
        let is_fault =
            error.kind() != ErrorKind::Quota || replica.and_then(Replica::fault).is_some();
        self.callers.note_denial(is_fault);
        let config = &self.shared.config;
        let error = error.with_retry_at(config.time_after(wait));
        let may_end_early = config.store.is_shared() && error.kind() != ErrorKind::Store;
        let until = Instant::now() + wait.min(if may_end_early { ERROR_CACHE } else { DAY });
        self.publish(Phase::Blocked { until, error: error.clone() }, replica);
        error
    }

    fn publish(&mut self, phase: Phase, replica: Option<&Replica>) {
        let slot = self.fill_slot(phase, replica);
        // By the record and not the phase, which shows a store's failure even during a refresh.
        let record = replica.map(Replica::record);
        let is_in_doubt =
            record.is_some_and(|record| record.lease.is_some() || record.token_may_be_revoked());
        self.callers.serve(&slot, !is_in_doubt);
    }

    fn fill_slot(&self, phase: Phase, replica: Option<&Replica>) -> Arc<Slot> {
        let config = &self.shared.config;
        let error = match &phase {
            Phase::Blocked { error, .. } => Some(error.clone()),
            _ => self.fault.clone(),
        };
        let status = match replica {
            Some(replica) => {
                Status::new(config, replica, self.issued()).with_error(error).with_refusal(
                    self.callers.traffic.outage.note(replica),
                    replica.clock.now().latest,
                )
            }
            None => {
                Status::idle(config).with_error(error).with_dead_token(self.is_access_token_dead)
            }
        };

        let instant = |time: Time| replica?.clock.instant(time);
        let current = self.token.as_ref().map(|(token, id)| Current {
            token: Token { value: token.value.clone(), expires_at: token.schedule.expires_at },
            id: *id,
            deadline: token.schedule.expires_at.and_then(instant),
        });
        // Requests trust the slot until the worker is overdue for its next job. After that they check
        // that its runtime is still running.
        let next_jobs = [
            status.next_refresh().and_then(|time| instant(time.into())),
            config.secret.can_change().then(|| Instant::now() + LONGEST_SHARED_POLL),
        ];
        let overdue =
            next_jobs.into_iter().flatten().filter_map(|time| time.checked_add(WORKER_OVERDUE));
        let fresh_until =
            overdue.chain(current.as_ref().and_then(|current| current.deadline)).min();

        let is_in_outage = self.callers.traffic.outage.is_beyond_doubt();
        let slot = Arc::new(Slot { current, phase, fresh_until, is_in_outage, status });
        self.shared.slot.store(slot.clone());
        let status = slot.status();
        self.gauges.set(status.state().as_str(), status.expires_at(), status.quota_left());
        slot
    }

    fn issued(&self) -> Option<&Issued> {
        self.token.as_ref().map(|(token, _)| token)
    }

    fn id(&self) -> TokenId {
        self.token.as_ref().map(|&(_, id)| id).unwrap_or_default()
    }
}
