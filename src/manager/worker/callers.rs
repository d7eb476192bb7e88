//! The callers who are waiting for the worker's answer.
//!
//! Each has a [`Need`]. At every step the worker collects new callers from the inbox, sums their needs
//! up as a [`Demand`], and answers those whom the slot now satisfies. A caller who was refused waits
//! only if the 401 rule holds it, or replaces the token.

use std::{mem, sync::Arc, time::Duration};

use tokio::time::Instant;

use super::traffic::Traffic;
use crate::{
    error::{Error, ErrorKind},
    fleet::Replica,
    manager::shared::{Answer, Message, Need, Refusal, Shared, Slot, TokenId, Waiter},
    policy::{
        Demand, Reason,
        refusal::{HOLD, RouteId, Verdict},
    },
    telemetry::Warnings,
};

pub(super) struct Callers {
    pub traffic: Traffic,
    shared: Arc<Shared>,
    waiting: Vec<Caller>,
    /// The token in use.
    token: TokenId,
    /// A retry has shown that the previous token was revoked, and that has been counted for the log.
    revocation_counted: bool,
}

pub(super) struct Caller {
    waiter: Waiter,
    /// The 401 rule's last verdict, if this caller was refused with the token in use.
    verdict: Option<Verdict>,
    /// A token was requested for this caller's refusal, so its retry will show if that was right.
    caused_refresh: bool,
}

impl Callers {
    pub fn new(shared: Arc<Shared>) -> Self {
        let (traffic, token) = (Traffic::new(shared.clone()), TokenId::default());
        Self { traffic, shared, waiting: Vec::new(), token, revocation_counted: false }
    }

    /// Empties the inbox, and forgets callers who have left.
    pub fn collect(&mut self, warnings: &mut Warnings) {
        self.traffic.look();
        for message in self.shared.inbox.take() {
            match message {
                Message::Waiting(waiter) => {
                    self.waiting.push(Caller { waiter, verdict: None, caused_refresh: false });
                }
                Message::Retried { token, route, refusal } if token == self.token => {
                    self.traffic.note_retry(route, refusal);
                    if refusal.is_some() {
                        warnings.refusing_route();
                    } else if !mem::replace(&mut self.revocation_counted, true) {
                        warnings.revocation();
                    }
                }
                // That token has been replaced since, which may be why it was refused.
                Message::Retried { .. } => {}
            }
        }
        self.waiting.retain(|caller| !caller.waiter.reply.is_closed());
    }

    pub fn set_token(&mut self, token: TokenId) {
        if mem::replace(&mut self.token, token) != token {
            self.traffic.token_changed();
            self.revocation_counted = false;
        }
        self.aim_rotations();
    }

    /// Makes each new call to `rotate` a call to replace the token that is in use now. Calls that
    /// overlap then share one token request.
    pub fn aim_rotations(&mut self) {
        for caller in &mut self.waiting {
            if let Need::Rotation(token) = &mut caller.waiter.need {
                token.get_or_insert(self.token);
            }
        }
    }

    pub fn has_refusals(&self) -> bool {
        self.waiting.iter().any(|it| matches!(it.waiter.need, Need::Replacement(..)))
    }

    pub fn wants_backoff_ended(&self) -> bool {
        self.waiting.iter().any(|it| matches!(it.waiter.need, Need::EndBackoff))
    }

    /// The back-offs have ended, so the callers of `retry_now` now wait for a settled token.
    pub fn backoff_ended(&mut self) {
        let retries =
            self.waiting.iter_mut().filter(|it| matches!(it.waiter.need, Need::EndBackoff));
        retries.for_each(|caller| caller.waiter.need = Need::Settled);
    }

    /// Gives each refusal of the token in use its verdict, and sums up what is wanted.
    pub fn demand(&mut self, replica: &Replica) -> Demand {
        let (record, successes) = (replica.record(), &self.shared.successes);
        successes.set_watched(self.has_refusals());
        successes.note_all_routes(record.guesses.of_fleet(replica.clock.now().latest) > 0);

        let mut demand = Demand { established: replica.established(), ..Demand::default() };
        let mut judge = |refusal| {
            let verdict = self.traffic.judge(refusal, replica);
            // If several routes are believed, the guess is that of one that has worked.
            if let Verdict::Replace(guess) = verdict {
                demand.guess = demand.guess.filter(|it| it.route.has_worked).or(Some(guess));
            }
            verdict
        };
        for caller in &mut self.waiting {
            demand.token = true;
            caller.verdict = None;
            match caller.waiter.need {
                Need::Rotation(token) => demand.rotation |= token == Some(self.token),
                Need::Settled => demand.certainty = record.token_may_be_revoked(),
                Need::Replacement(token, refusal) if token == self.token => {
                    demand.refused = true;
                    caller.verdict = Some(judge(refusal));
                    demand.holding |= matches!(caller.verdict, Some(Verdict::Hold(_)));
                }
                _ => {}
            }
        }
        // Another replica's word is no better than a refusal here, so it goes through the same rule.
        // That replica has held its caller already.
        if replica.is_asked_to_help() {
            demand.token = true;
            let at = Instant::now().checked_sub(HOLD).unwrap_or_else(Instant::now);
            judge(Refusal { route: RouteId::ON_ANOTHER_REPLICA, sequence: u64::MAX, at });
        }
        demand
    }

    /// Hands the refusal back to each caller whose token is kept. Returns how soon the first of the
    /// held callers must be judged again.
    pub fn dismiss_kept(&mut self, warnings: &mut Warnings) -> Duration {
        let mut pause = Duration::MAX;
        self.answer(|caller| match caller.verdict? {
            Verdict::Hold(left) => {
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

    /// Marks the callers for whose refusals a token is now being requested.
    pub fn mark_causes(&mut self, reason: Reason) {
        self.traffic.guess = reason.guess();
        for caller in &mut self.waiting {
            caller.caused_refresh =
                matches!(reason, Reason::Refused(_)) && caller.verdict.is_some();
        }
    }

    /// Answers everyone whom the slot now satisfies. `is_settled` says that its token is neither about
    /// to be replaced nor in doubt.
    pub fn serve(&mut self, slot: &Slot, is_settled: bool) {
        let Some(current) = slot.ready() else { return };
        self.answer(|caller| {
            let satisfied = match caller.waiter.need {
                Need::Token => true,
                Need::Settled => is_settled,
                Need::Replacement(token, _) | Need::Rotation(Some(token)) => token != current.id,
                Need::Rotation(None) | Need::EndBackoff => false,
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

    /// Denies the callers for whom a token was just requested. A refusal or a `retry_now` that came
    /// during the request has not been looked at yet, and is left for the next step.
    pub fn deny_askers(&mut self, error: &Error) {
        self.answer(|caller| match caller.waiter.need {
            Need::Replacement(..) if !caller.caused_refresh => None,
            Need::EndBackoff => None,
            _ => Some(Err(error.clone())),
        });
    }

    pub fn take(&mut self) -> Vec<Caller> {
        mem::take(&mut self.waiting)
    }

    /// Sends each caller what `decide` gives for it. On `None` the caller goes on waiting.
    fn answer(&mut self, mut decide: impl FnMut(&Caller) -> Option<Result<Answer, Error>>) {
        for caller in self.take() {
            match decide(&caller) {
                Some(answer) => drop(caller.waiter.reply.send(answer)),
                None => self.waiting.push(caller),
            }
        }
    }
}
