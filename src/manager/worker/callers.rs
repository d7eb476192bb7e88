//! The callers who are waiting for the worker's answer.
//!
//! Each has a [`Need`]. At every step the worker collects new callers from the inbox, sums their needs
//! up as a [`Demand`], and answers those whom the slot now satisfies. A caller who was refused waits
//! only if the 401 rule holds it, or replaces the token.

use std::{mem, time::SystemTime};

use tokio::time::Instant;

use super::traffic::Traffic;
use crate::{
    error::{Error, ErrorKind},
    fleet::Replica,
    manager::shared::{Answer, Message, Need, Refusal, Reply, Shared, Slot, Successes, TokenId},
    policy::{
        Demand, Reason,
        refusal::{HOLD, RouteId, Verdict},
    },
    telemetry::{RefusedCall, Warnings},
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
    call: Option<RefusedCall>,
    reply: Reply,
    /// The 401 rule's last verdict, if this caller was refused with the token in use.
    verdict: Option<Verdict>,
    /// A token was requested for this caller's refusal, so its retry will show if that was right.
    caused_refresh: bool,
}

impl Caller {
    fn is_kept(&self) -> bool {
        self.verdict == Some(Verdict::Keep)
    }
}

impl Callers {
    /// Empties the inbox, and forgets callers who have left.
    pub fn collect(&mut self, shared: &Shared, warnings: &mut Warnings) {
        self.traffic.look(&shared.successes);
        for message in shared.inbox.take() {
            match message {
                Message::Waiting(need, call, reply) => {
                    self.waiting.push(Caller {
                        need,
                        call,
                        reply,
                        verdict: None,
                        caused_refresh: false,
                    });
                }
                Message::Retried { token, route, refusal } if token == self.traffic.token => {
                    let (refusal, call) = refusal.unzip();
                    self.traffic.note_retry(route, refusal, &shared.successes);
                    if refusal.is_some() {
                        self.warn_of_refusal(call.as_ref(), warnings);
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
        self.waiting.iter().any(|caller| matches!(caller.need, Need::Replacement(..)))
    }

    /// Whether a caller was refused on a route that has worked, or no route has.
    pub fn has_credible_refusal(&self, successes: &Successes) -> bool {
        self.waiting.iter().any(|caller| match caller.need {
            Need::Replacement(_, refusal) => {
                successes.latest() == 0 || successes.may_have_worked(refusal.route)
            }
            _ => false,
        })
    }

    pub fn wants_backoff_ended(&self) -> bool {
        self.waiting.iter().any(|caller| matches!(caller.need, Need::EndBackoff))
    }

    /// The back-offs have ended, so the callers of `retry_now` now wait for a settled token, or for
    /// another one if this one is being refused.
    pub fn backoff_ended(&mut self, is_refused: bool) {
        let need =
            if is_refused { Need::Rotation(Some(self.traffic.token)) } else { Need::Settled };
        let retries =
            self.waiting.iter_mut().filter(|caller| matches!(caller.need, Need::EndBackoff));
        retries.for_each(|caller| caller.need = need);
    }

    /// Gives each refusal of the token in use its verdict, and sums up what is wanted.
    pub fn demand(&mut self, replica: &Replica, shared: &Shared) -> Demand {
        let (record, successes) = (replica.record(), &shared.successes);
        let now = replica.clock.now().latest;
        let awaits_success =
            self.traffic.outage.awaits_success() || record.guesses.open_incident(now).is_some();
        successes.set_watched(self.has_refusals() || awaits_success);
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
                Verdict::Replace(_)
                    if demand.guess.is_some_and(|chosen| chosen.route.has_worked) => {}
                Verdict::Replace(guess) => demand.guess = Some(guess),
                Verdict::Hold(left) => demand.hold = Some(left.min(demand.hold.unwrap_or(HOLD))),
                Verdict::Keep => {}
            }
        }
        Demand { token: !self.waiting.is_empty() || help.is_some(), ..demand }
    }

    /// Notes that the refused callers are about to be denied. `is_fault` unless only the budget is in the way.
    pub fn note_denial(&mut self, is_fault: bool) {
        for verdict in self.waiting.iter().filter_map(|caller| caller.verdict) {
            self.traffic.outage.set_failing(true);
            if is_fault && matches!(verdict, Verdict::Replace(_)) {
                self.traffic.outage.note_failed_guess();
            }
        }
    }

    pub fn has_kept(&self) -> bool {
        self.waiting.iter().any(Caller::is_kept)
    }

    /// Hands the refusal back to each caller whose token is kept. `next_guess` is when that may change.
    pub fn dismiss_kept(&mut self, next_guess: SystemTime, warnings: &mut Warnings) {
        let Some(first) = self.waiting.iter().find(|caller| caller.is_kept()) else { return };
        self.warn_of_refusal(first.call.as_ref(), warnings);
        let error = if self.traffic.outage.is_certain() {
            Error::all_refused().with_retry_at(next_guess)
        } else {
            let message = "the request was refused, but the token is fresh or works elsewhere, so it was \
                           kept; check that this API client may use the route";
            Error::new(ErrorKind::Refused, message)
        };
        self.answer(|caller| caller.is_kept().then(|| Err(error.clone())));
    }

    fn warn_of_refusal(&self, call: Option<&RefusedCall>, warnings: &mut Warnings) {
        if self.traffic.outage.is_certain() {
            warnings.fault(&Error::all_refused());
        } else {
            warnings.refusing_route(call);
        }
    }

    /// Marks the callers for whose refusals a token is now being requested, and gives the one that the
    /// 401 rule believed.
    pub fn mark_causes(&mut self, reason: Reason) -> Option<RefusedCall> {
        self.traffic.guess = reason.guess();
        for caller in &mut self.waiting {
            caller.caused_refresh = reason.guess().is_some() && caller.verdict.is_some();
        }
        let verdict = Verdict::Replace(reason.guess()?);
        self.waiting.iter().find(|caller| caller.verdict == Some(verdict))?.call.clone()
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
        self.answer(|caller| matches!(caller.need, Need::Rotation(_)).then(|| Err(error.clone())));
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
