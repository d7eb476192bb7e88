//! The callers who wait on the worker.

use std::{mem, sync::Arc, time::Duration};

use crate::{
    error::{Error, ErrorKind},
    fleet::Replica,
    limits::HEALTH_PERIOD,
    manager::shared::{Answer, Message, Need, Shared, Slot, TokenId, Waiter},
    policy::{
        Demand, Reason,
        refusal::{FleetEvidence, Ground, History, Refusal, Verdict},
    },
    telemetry::Warnings,
    util::time::Time,
};

pub(super) struct Callers {
    shared: Arc<Shared>,
    waiting: Vec<Caller>,
    /// The token in use.
    token: TokenId,
    history: History,
    /// The refusal for which the token was last judged dead.
    cause: Option<(Refusal, Ground)>,
    /// When a success was last noticed, and a sequence number that only a later one can have.
    last_success: Option<(Time, u64)>,
}

pub(super) struct Caller {
    waiter: Waiter,
    verdict: Option<Verdict>,
    caused_refresh: bool,
}

impl Callers {
    pub fn new(shared: Arc<Shared>) -> Self {
        let (token, history) = Default::default();
        Self { shared, waiting: Vec::new(), token, history, cause: None, last_success: None }
    }

    /// Empties the inbox, and forgets callers who have left.
    pub fn collect(&mut self, warnings: &mut Warnings) {
        for message in self.shared.inbox.take() {
            match message {
                Message::Waiting(waiter) => {
                    self.waiting.push(Caller { waiter, verdict: None, caused_refresh: false });
                }
                Message::RetryRefused { token, refusal, caused_refresh } if token == self.token => {
                    self.history.retry_refused(refusal, caused_refresh, &self.shared.successes);
                    warnings.refusing_route();
                }
                Message::Cured(token) if token == self.token && self.history.cured() => {
                    warnings.revocation();
                }
                // No news, or news of a token that has been replaced since.
                Message::RetryRefused { .. } | Message::Cured(_) => {}
            }
        }
        self.waiting.retain(|caller| !caller.waiter.reply.is_closed());
    }

    pub fn set_token(&mut self, token: TokenId) {
        if mem::replace(&mut self.token, token) != token {
            self.history.token_changed();
        }
        self.aim_rotations();
    }

    /// Has each new call to rotate replace the token that is in use now.
    pub fn aim_rotations(&mut self) {
        for caller in &mut self.waiting {
            if let Need::Rotation(of) = &mut caller.waiter.need {
                of.get_or_insert(self.token);
            }
        }
    }

    pub fn has_refusals(&self) -> bool {
        self.waiting.iter().any(|it| matches!(it.waiter.need, Need::Replacement(..)))
    }

    pub fn wants_retry(&self) -> bool {
        self.waiting.iter().any(|it| matches!(it.waiter.need, Need::Retry))
    }

    pub fn retry_done(&mut self) {
        let retries = self.waiting.iter_mut().filter(|it| matches!(it.waiter.need, Need::Retry));
        retries.for_each(|caller| caller.waiter.need = Need::Settled);
    }

    /// Whether any request has ever succeeded.
    pub fn has_traffic(&self) -> bool {
        self.last_success.is_some()
    }

    /// Tells the fleet what this replica's traffic has shown. Says no if the swap lost.
    pub async fn share_traffic(&mut self, replica: &mut Replica) -> Result<bool, Error> {
        let (successes, now) = (&self.shared.successes, replica.clock.now());
        if successes.latest() >= self.last_success.map_or(1, |(_, sequence)| sequence) {
            self.last_success = Some((now.steady, successes.next_sequence()));
        }
        let (trusts, succeeded_at) = (self.history.trusts_refusals(), self.succeeded_at());
        replica.amend(|record| record.share(trusts, succeeded_at, now.latest)).await
    }

    /// Gives each refusal of the token in use its verdict, and sums up what is wanted.
    pub fn judge(&mut self, replica: &Replica) -> Demand {
        let (fleet, successes) = (self.fleet_evidence(replica), &self.shared.successes);
        successes.set_watched(self.has_refusals());
        successes.note_all_routes(self.has_refusals() || fleet.is_wary || fleet.is_low_on_budget);
        let mut demand = Demand { token: !self.waiting.is_empty(), ..Demand::default() };
        self.cause = None;
        for caller in &mut self.waiting {
            caller.verdict = None;
            match caller.waiter.need {
                Need::Rotation(of) => demand.rotation |= of == Some(self.token),
                Need::Replacement(token, refusal) if token == self.token => {
                    demand.refused = true;
                    let verdict = self.history.judge(refusal, fleet, successes);
                    if let Verdict::Replace(ground) = verdict {
                        self.cause.get_or_insert((refusal, ground));
                    }
                    caller.verdict = Some(verdict);
                }
                _ => {}
            }
        }
        Demand { dead: self.cause.is_some(), ..demand }
    }

    /// Lets go of those whose token is kept. Returns how long the others are still to be watched.
    pub fn dismiss_kept(&mut self, warnings: &mut Warnings) -> Duration {
        let mut pause = Duration::MAX;
        self.answer(|caller| match caller.verdict? {
            Verdict::Watch(left) => {
                pause = pause.min(left);
                None
            }
            _ => {
                warnings.refusing_route();
                let message = "the request was refused, but the token is fresh or works elsewhere, \
                               so it was kept; check that this API client may use the route";
                Some(Err(Error::new(ErrorKind::Refused, message)))
            }
        });
        pause
    }

    /// Marks those whose refusal a token is being requested for.
    pub fn mark_causes(&mut self, reason: Reason) {
        for caller in &mut self.waiting {
            caller.caused_refresh = reason == Reason::Refused && caller.verdict.is_some();
        }
    }

    /// This replica's own request has brought the token in use.
    pub fn token_arrived(&mut self, reason: Reason) {
        if let (Reason::Refused, Some((refusal, ground))) = (reason, self.cause.take()) {
            self.history.token_requested_for(refusal, ground);
        }
    }

    /// Answers everyone whom the slot now satisfies.
    pub fn serve(&mut self, slot: &Slot) {
        self.history.token_published(&self.shared.successes);
        let Some(current) = slot.ready() else { return };
        self.answer(|caller| {
            let satisfied = match caller.waiter.need {
                Need::Token => true,
                Need::Settled => !slot.is_refreshing(),
                Need::Replacement(token, _) | Need::Rotation(Some(token)) => token != current.id,
                Need::Rotation(None) | Need::Retry => false,
            };
            let caused_refresh = caller.caused_refresh;
            satisfied.then(|| Ok(Answer { current: current.clone(), caused_refresh }))
        });
    }

    pub fn deny_all(&mut self, error: &Error) {
        self.answer(|_| Some(Err(error.clone())));
    }

    pub fn deny_rotations(&mut self, error: &Error) {
        self.answer(|it| matches!(it.waiter.need, Need::Rotation(_)).then(|| Err(error.clone())));
    }

    /// Denies those for whom a token was just requested. The others are left for the next step.
    pub fn deny_askers(&mut self, error: &Error) {
        self.answer(|caller| match caller.waiter.need {
            Need::Replacement(..) if !caller.caused_refresh => None,
            Need::Retry => None,
            _ => Some(Err(error.clone())),
        });
    }

    pub fn take(&mut self) -> Vec<Caller> {
        mem::take(&mut self.waiting)
    }

    fn answer(&mut self, mut decide: impl FnMut(&Caller) -> Option<Result<Answer, Error>>) {
        for caller in self.take() {
            match decide(&caller) {
                Some(answer) => drop(caller.waiter.reply.send(answer)),
                None => self.waiting.push(caller),
            }
        }
    }

    fn succeeded_at(&self) -> Time {
        self.last_success.unwrap_or_default().0
    }

    fn fleet_evidence(&self, replica: &Replica) -> FleetEvidence {
        let (record, now) = (replica.record(), replica.clock.now());
        let is_recent = |time| now.steady.since(time) < HEALTH_PERIOD;
        let age = record.token.as_ref().map(|token| now.latest.since(token.issued_at));
        FleetEvidence {
            is_wary: now.latest < record.wary_until,
            is_low_on_budget: !record.budget.has_spare(self.shared.config.quota, now),
            token_age: age.unwrap_or(Duration::MAX),
            token_may_be_revoked: replica.token_may_be_revoked(),
            works_only_elsewhere: is_recent(record.healthy_at) && !is_recent(self.succeeded_at()),
        }
    }
}
