//! The one task that talks to the store and to Clear.
//!
//! It works in steps. Each reads the record, asks the policy, acts, and says how long to sleep.

mod callers;
mod desk;
mod inquiry;
mod lease;
mod request;
mod secret;
mod task;

use std::{sync::Arc, time::Duration};

pub(super) use self::task::start;
use self::{desk::Desk, lease::LeaseWatch, secret::SecretWatch};
use super::{Board, clock::Clock, telemetry::Warnings};
use crate::{
    error::{Error, ErrorKind},
    policy::{self, Decision, Demand, Reason, Record},
};

/// The longest sleep on a shared store, which may lose the record or gain a token at any time.
const SHARED_TICK: Duration = Duration::from_secs(10);
/// The longest sleep otherwise. The monotonic clock stops during a suspend, and this catches up.
const TICK: Duration = Duration::from_secs(45);

const FIRST_RETRY: Duration = Duration::from_millis(250);
/// Well inside a lease, so that a holder saves its token before anyone takes over.
const LONGEST_RETRY: Duration = Duration::from_secs(4);

pub(super) struct Worker {
    board: Arc<Board>,
    clock: Clock,
    secret: SecretWatch,
    lease: LeaseWatch,
    desk: Desk,
    warnings: Warnings,
    /// The last lease that this replica held, if it has rivals.
    last_lease: Option<u64>,
    /// The pause after the next step, should it fail.
    retry: Duration,
}

impl Worker {
    pub fn new(board: Arc<Board>) -> Result<Self, Error> {
        let config = &board.config;
        Ok(Self {
            clock: Clock::new(config.wall_clock.clone()),
            secret: SecretWatch::new(board.clone())?,
            lease: LeaseWatch::default(),
            desk: Desk::new(board.clone()),
            warnings: Warnings::new(config.name.clone()),
            last_lease: None,
            retry: FIRST_RETRY,
            board,
        })
    }

    /// Does what is due, and returns how long nothing more will be.
    async fn step(&mut self) -> Duration {
        // Before the load, so that no caller is judged by a record older than its 401.
        self.desk.callers.collect(&mut self.warnings);
        match self.try_step().await {
            Ok(Duration::ZERO) => Duration::ZERO,
            Ok(pause) => {
                self.retry = FIRST_RETRY;
                pause.min(self.longest_pause())
            }
            // The store or the secret is out of reach, so Clear must not be asked.
            Err(error) => {
                let pause = self.retry;
                self.retry = (pause * 2).min(LONGEST_RETRY);
                self.lease.interrupt();
                self.warnings.fault(&error);
                let blank = Record::default();
                let record = self.secret.record().unwrap_or(&blank);
                self.desk.adopt(record);
                self.desk.block(record, &self.clock, pause, error);
                pause
            }
        }
    }

    async fn try_step(&mut self) -> Result<Duration, Error> {
        self.secret.poll(self.desk.is_troubled(), &mut self.warnings).await;
        let ledger = self.secret.ledger()?;
        ledger.sync(&mut self.clock).await?;
        self.desk.adopt(ledger.record());

        if let Some(lease) = ledger.record().lease {
            self.desk.refreshing(ledger.record(), &self.clock);
            return self.lease.follow(lease, ledger, &self.clock).await;
        }

        let now = self.clock.now();
        let demand = Demand { last_lease: self.last_lease, ..self.desk.callers.demand(now.steady) };
        if !ledger.amend(&self.clock, |record| record.share(demand, now.latest)).await? {
            return Ok(Duration::ZERO);
        }

        let (record, now) = (ledger.record(), self.clock.now());
        match policy::decide(record, demand, self.board.config.quota, now) {
            Decision::Rest(until) => {
                self.desk.steady(record, &self.clock);
                self.desk.callers.dismiss_refusals(&mut self.warnings);
                Ok(until.map_or(Duration::MAX, |time| time.since(now.latest)))
            }
            Decision::Watch(pause) => {
                self.desk.steady(record, &self.clock);
                self.desk.callers.dismiss_disproved(&mut self.warnings);
                Ok(pause)
            }
            Decision::Wait(pause, error) => {
                self.warnings.fault(&error);
                self.desk.block(record, &self.clock, pause, error);
                Ok(pause)
            }
            Decision::Ask(reason) => {
                if !self.secret.has_changed(&mut self.warnings).await {
                    self.refresh(reason, demand).await?;
                }
                Ok(Duration::ZERO)
            }
        }
    }

    /// Takes the lease, asks Clear once, saves what came, and tells those who waited for it.
    async fn refresh(&mut self, reason: Reason, demand: Demand) -> Result<(), Error> {
        let Self { board, clock, desk, warnings, .. } = self;
        let (config, ledger) = (&board.config, self.secret.ledger()?);
        let _permit = config.endpoint.transport.permits().acquire().await;
        let Some(attempt) = ledger.begin(reason, clock).await? else {
            return Ok(());
        };
        self.last_lease = config.store.is_shared().then_some(attempt.lease);
        desk.refreshing(ledger.record(), clock);
        if reason.is_refusal() {
            desk.callers.call_witnesses();
        }

        let outcome = request::send(attempt, config, ledger, clock, warnings).await;
        let failure = outcome.error().cloned();
        ledger.end(outcome);
        // The old token is dead, so the new one is used even if it cannot be saved.
        let saved = ledger.sync(clock).await;

        let record = ledger.record();
        desk.callers.collect(warnings);
        desk.callers.aim_rotations();
        desk.adopt(record);
        if let Some(error) = failure {
            let wait = policy::wait(record, Demand::default(), config.quota, clock.now());
            desk.fail(record, clock, wait, error);
        } else {
            if let (Reason::OnlyRefused, Some(doubt)) = (reason, demand.doubt) {
                desk.callers.inquiry.put_on_trial(doubt.route);
            }
            desk.steady(record, clock);
            // Anyone left would only cause the same request again.
            let message = "Clear's new token is the same as the last, or expired as it arrived; \
                           check the API client's token lifetime";
            desk.callers.deny_askers(&Error::new(ErrorKind::BadReply, message));
        }
        saved
    }

    fn longest_pause(&self) -> Duration {
        let config = &self.board.config;
        if config.secret.can_change() && self.desk.is_troubled() {
            secret::POLL
        } else if config.store.is_shared() {
            SHARED_TICK
        } else {
            TICK
        }
    }
}
