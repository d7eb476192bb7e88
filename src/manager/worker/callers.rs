//! The callers who wait on the worker.

use std::{mem, sync::Arc};

use super::inquiry::Inquiry;
use crate::{
    error::{Error, ErrorKind},
    manager::{
        Board,
        inbox::{Answer, Message, Need, Refusal, Waiter},
        slot::{Phase, Slot},
        telemetry::Warnings,
    },
    policy::Demand,
    util::time::Time,
};

pub(super) struct Callers {
    pub inquiry: Inquiry,
    board: Arc<Board>,
    held: Vec<Held>,
    /// That of the token in use.
    generation: u64,
}

pub(super) struct Held {
    waiter: Waiter,
    witness: bool,
}

impl Callers {
    pub fn new(board: Arc<Board>) -> Self {
        Self { inquiry: Inquiry::default(), board, held: Vec::new(), generation: 0 }
    }

    /// Empties the inbox, and forgets callers who have left.
    pub fn collect(&mut self, warnings: &mut Warnings) {
        for message in self.board.inbox.take() {
            match message {
                Message::Waiting(waiter) => self.held.push(Held { waiter, witness: false }),
                Message::RefusedTwice { refusal, witness } if self.is_current(&refusal) => {
                    self.inquiry.refused_twice(refusal, witness, &self.board.evidence);
                    warnings.refusing_route();
                }
                Message::Cured { generation } if generation == self.generation => {
                    self.inquiry.cured(warnings);
                }
                // News of a token that has been replaced since.
                Message::RefusedTwice { .. } | Message::Cured { .. } => {}
            }
        }
        self.held.retain(|held| !held.waiter.reply.is_closed());
    }

    pub fn note_generation(&mut self, generation: u64) {
        if mem::replace(&mut self.generation, generation) != generation {
            self.inquiry.token_changed();
        }
        self.aim_rotations();
    }

    /// Has each new call to rotate replace the token that is in use now.
    pub fn aim_rotations(&mut self) {
        for held in &mut self.held {
            if let Need::Rotation { of } = &mut held.waiter.need {
                of.get_or_insert(self.generation);
            }
        }
    }

    /// Sums up what is wanted.
    pub fn demand(&mut self, now: Time) -> Demand {
        let refusals: Vec<Refusal> = self.held.iter().filter_map(|it| self.refusal(it)).collect();
        let is_rotation = |held: &Held| matches!(held.waiter.need, Need::Rotation { of: Some(of) } if of == self.generation);
        Demand {
            token: !self.held.is_empty(),
            rotation: self.held.iter().any(is_rotation),
            ..self.inquiry.weigh(&refusals, &self.board.evidence, now)
        }
    }

    /// Marks those whose 401 is about to buy a token.
    pub fn call_witnesses(&mut self) {
        for held in &mut self.held {
            held.witness = matches!(held.waiter.need, Need::Replacement(_));
        }
    }

    /// Answers everyone whom the slot now satisfies.
    pub fn serve(&mut self, slot: &Slot) {
        self.inquiry.token_published(&self.board.evidence);
        let Some(live) = slot.ready() else { return };
        self.answer(|held| {
            let satisfied = match held.waiter.need {
                Need::Token => true,
                Need::Settled => !matches!(slot.phase, Phase::Refreshing { .. }),
                Need::Replacement(refusal) => refusal.generation != live.generation,
                Need::Rotation { of } => of.is_some_and(|it| it != live.generation),
            };
            satisfied.then(|| Ok(Answer { live: live.clone(), witness: held.witness }))
        });
    }

    pub fn deny_all(&mut self, error: &Error) {
        self.answer(|_| Some(Err(error.clone())));
    }

    /// Denies those for whom a token was just requested. A 401 that came meanwhile is weighed anew.
    pub fn deny_askers(&mut self, error: &Error) {
        self.answer(|held| {
            let bystander = matches!(held.waiter.need, Need::Replacement(_)) && !held.witness;
            (!bystander).then(|| Err(error.clone()))
        });
    }

    /// Lets go of every 401 for the current token.
    pub fn dismiss_refusals(&mut self, warnings: &mut Warnings) {
        self.dismiss_up_to(u64::MAX, warnings);
    }

    /// Lets go of the 401s after which another request has succeeded.
    pub fn dismiss_disproved(&mut self, warnings: &mut Warnings) {
        self.dismiss_up_to(self.board.evidence.accepted(), warnings);
    }

    pub fn take(&mut self) -> Vec<Held> {
        mem::take(&mut self.held)
    }

    fn dismiss_up_to(&mut self, ticket: u64, warnings: &mut Warnings) {
        let generation = self.generation;
        self.answer(|held| match held.waiter.need {
            Need::Replacement(it) if it.generation == generation && it.ticket <= ticket => {
                warnings.refusing_route();
                let message = "the request got 401, but the token is fresh or works elsewhere, so \
                               it was kept; check that this API client may use the route";
                Some(Err(Error::new(ErrorKind::Refused, message)))
            }
            _ => None,
        });
    }

    fn answer(&mut self, mut decide: impl FnMut(&Held) -> Option<Result<Answer, Error>>) {
        for held in self.take() {
            match decide(&held) {
                Some(answer) => drop(held.waiter.reply.send(answer)),
                None => self.held.push(held),
            }
        }
    }

    fn refusal(&self, held: &Held) -> Option<Refusal> {
        match held.waiter.need {
            Need::Replacement(refusal) if self.is_current(&refusal) => Some(refusal),
            _ => None,
        }
    }

    fn is_current(&self, refusal: &Refusal) -> bool {
        refusal.generation == self.generation
    }
}
