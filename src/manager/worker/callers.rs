//! The callers who are waiting for the worker's answer.
//!
//! Each has a [`Need`]. At every step the worker collects new callers from the inbox, sums their needs
//! up as a [`Demand`], and answers those whom the slot now satisfies. A caller who was refused waits
//! only if the 401 rule holds it, or replaces the token.

use std::mem;

use tokio::time::Instant;

use super::traffic::Traffic;
use crate::{
    error::{Error, ErrorKind},
    fleet::Replica,
    manager::shared::{Answer, Message, Need, Refusal, Reply, Shared, Slot, TokenId},
    policy::{
        Demand, Reason,
        refusal::{HOLD, RouteId, Verdict},
    },
    telemetry::Warnings,
};

#[derive(Default)]
pub(super) struct Callers {
    pub traffic: Traffic,
    waiting: Vec<Caller>,
    /// The last token with which a retry succeeded. Each such token counts as one revocation for the log.
    counted: TokenId,
}

pub(super) struct Caller {
    need: Need,
    reply: Reply,
    /// The 401 rule's last verdict, if this caller was refused with the token in use.
    verdict: Option<Verdict>,
    /// A token was requested for this caller's refusal, so its retry will show if that was right.
    caused_refresh: bool,
}

impl Callers {
    /// Empties the inbox, and forgets callers who have left.
    pub fn collect(&mut self, shared: &Shared, warnings: &mut Warnings) {
        self.traffic.look(&shared.successes);
        for message in shared.inbox.take() {
            match message {
                Message::Waiting(need, reply) => {
                    self.waiting.push(Caller { need, reply, verdict: None, caused_refresh: false });
                }
                Message::Retried { token, route, refusal } if token == self.traffic.token => {
                    self.traffic.note_retry(route, refusal, &shared.successes);
                    if refusal.is_some() {
                        warnings.refusing_route();
                    } else if mem::replace(&mut self.counted, token) != token {
                        warnings.revocation();
                    }
                }
                // That token has been replaced since, which may be why it was refused.
                Message::Retried { .. } => {}
            }
        }
        self.waiting.retain(|caller| !caller.reply.is_closed());
    }

    /// Makes each new call to `rotate` a call to replace the token that is in use now. Calls that
    /// overlap then share one token request.
    pub fn aim_rotations(&mut self) {
        for caller in &mut self.waiting {
            if let Need::Rotation(token) = &mut caller.need {
                token.get_or_insert(self.traffic.token);
            }
        }
    }

    pub fn has_refusals(&self) -> bool {
        self.waiting.iter().any(|it| matches!(it.need, Need::Replacement(..)))
    }

    pub fn wants_backoff_ended(&self) -> bool {
        self.waiting.iter().any(|it| matches!(it.need, Need::EndBackoff))
    }

    /// The back-offs have ended, so the callers of `retry_now` now wait for a settled token.
    pub fn backoff_ended(&mut self) {
        let retries = self.waiting.iter_mut().filter(|it| matches!(it.need, Need::EndBackoff));
        retries.for_each(|caller| caller.need = Need::Settled);
    }

    /// Gives each refusal of the token in use its verdict, and sums up what is wanted.
    pub fn demand(&mut self, replica: &Replica, shared: &Shared) -> Demand {
        let (record, successes) = (replica.record(), &shared.successes);
        let now = replica.clock.now().latest;
        successes.set_watched(self.has_refusals() || record.guesses.open_incident(now).is_some());
        successes.note_all_routes(record.guesses.of_fleet(now) > 0);

        let mut demand = Demand { established: replica.established(), ..Demand::default() };
        for caller in &mut self.waiting {
            caller.verdict = None;
            match caller.need {
                Need::Rotation(token) => demand.rotation |= token == Some(self.traffic.token),
                Need::Settled => demand.certainty = record.token_may_be_revoked(),
                Need::Replacement(token, refusal) if token == self.traffic.token => {
                    demand.refused = true;
                    caller.verdict = Some(self.traffic.judge(refusal, replica, successes));
                }
                _ => {}
            }
        }
        // Another replica's word is no better than a refusal here, so it goes through the same rule.
        // That replica has held its caller already.
        let help = replica.is_asked_to_help().then(|| {
            let at = Instant::now().checked_sub(HOLD).unwrap_or_else(Instant::now);
            let refusal = Refusal { route: RouteId::ON_ANOTHER_REPLICA, sequence: u64::MAX, at };
            self.traffic.judge(refusal, replica, successes)
        });
        for verdict in self.waiting.iter().filter_map(|caller| caller.verdict).chain(help) {
            match verdict {
                // If several routes are believed, the guess is that of one that has worked.
                Verdict::Replace(_) if demand.guess.is_some_and(|it| it.route.has_worked) => {}
                Verdict::Replace(guess) => demand.guess = Some(guess),
                Verdict::Hold(left) => demand.hold = Some(left.min(demand.hold.unwrap_or(HOLD))),
                Verdict::Keep => {}
            }
        }
        Demand { token: !self.waiting.is_empty() || help.is_some(), ..demand }
    }

    /// Hands the refusal back to each caller whose token is kept.
    pub fn dismiss_kept(&mut self, warnings: &mut Warnings) {
        let message = "the request was refused, but the token is fresh or works elsewhere, so it was \
                       kept; check that this API client may use the route";
        self.answer(|caller| {
            caller.verdict.filter(|verdict| *verdict == Verdict::Keep)?;
            warnings.refusing_route();
            Some(Err(Error::new(ErrorKind::Refused, message)))
        });
    }

    /// Marks the callers for whose refusals a token is now being requested.
    pub fn mark_causes(&mut self, reason: Reason) {
        self.traffic.guess = reason.guess();
        for caller in &mut self.waiting {
            caller.caused_refresh = reason.guess().is_some() && caller.verdict.is_some();
        }
    }

    /// Answers everyone whom the slot now satisfies. `is_settled` says that its token is neither about
    /// to be replaced nor in doubt.
    pub fn serve(&mut self, slot: &Slot, is_settled: bool) {
        let Some(current) = slot.ready() else { return };
        self.answer(|caller| {
            let satisfied = match caller.need {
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
        self.answer(|it| matches!(it.need, Need::Rotation(_)).then(|| Err(error.clone())));
    }

    /// Denies the callers for whom a token was just requested. A refusal or a `retry_now` that came
    /// during the request has not been looked at yet, and is left for the next step.
    pub fn deny_askers(&mut self, error: &Error) {
        self.answer(|caller| match caller.need {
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
                Some(answer) => drop(caller.reply.send(answer)),
                None => self.waiting.push(caller),
            }
        }
    }
}
