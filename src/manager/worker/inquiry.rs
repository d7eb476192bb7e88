//! Gathers what requests have shown of the token in use, for the policy to judge.

use std::mem;

use tokio::time::Instant;

use crate::{
    manager::{evidence::Evidence, inbox::Refusal, telemetry::Warnings},
    policy::{Demand, Route, Suspicion},
    util::time::Time,
};

#[derive(Default)]
pub(super) struct Inquiry {
    suspicion: Suspicion,
    /// Drawn once the token is in the slot, so that a success with this ticket is the token's own.
    token_ticket: Option<u64>,
    /// The token cured the 401 that bought it.
    cured: bool,
    /// When a success was last noticed, and a ticket that only a later one can vouch for.
    last_success: Option<(Time, u64)>,
}

impl Inquiry {
    pub fn token_changed(&mut self) {
        self.token_ticket = None;
        self.cured = false;
        self.suspicion.token_changed();
    }

    pub fn token_published(&mut self, evidence: &Evidence) {
        self.token_ticket.get_or_insert_with(|| evidence.draw_ticket());
    }

    pub fn put_on_trial(&mut self, route: Route) {
        self.suspicion.put_on_trial(route);
    }

    pub fn refused_twice(&mut self, refusal: Refusal, witness: bool, evidence: &Evidence) {
        let now = Instant::now();
        self.suspicion.refused_twice(witness, now);
        self.suspicion.refused(refusal.ticket, evidence.accepted(), now);
    }

    pub fn cured(&mut self, warnings: &mut Warnings) {
        self.suspicion.cured();
        if !mem::replace(&mut self.cured, true) {
            warnings.revocation();
        }
    }

    /// The part of the demand that comes from evidence, given the 401s that are being held.
    pub fn weigh(&mut self, refusals: &[Refusal], evidence: &Evidence, time: Time) -> Demand {
        // In this order, a success is either seen here or wakes the worker.
        evidence.set_watched(!refusals.is_empty());
        let (accepted, now) = (evidence.accepted(), Instant::now());
        for refusal in refusals {
            self.suspicion.refused(refusal.ticket, accepted, now);
        }
        let wary = self.suspicion.is_wary(now);
        evidence.set_wary(wary);
        if accepted >= self.last_success.map_or(1, |(_, ticket)| ticket) {
            self.last_success = Some((time, evidence.draw_ticket()));
        }

        let has_worked = self.token_ticket.is_some_and(|ticket| ticket <= accepted);
        Demand {
            doubt: self.suspicion.doubt(refusals.iter().map(|it| it.route), has_worked, now),
            trusts_401s: self.cured && !wary,
            succeeded_at: self.last_success.unwrap_or_default().0,
            ..Demand::default()
        }
    }
}
