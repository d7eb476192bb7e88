//! Fills the slot. Each change is passed on to the callers who wait.

use std::{sync::Arc, time::Duration};

use tokio::time::Instant;

use super::callers::{Callers, Held};
use crate::{
    error::Error,
    manager::{
        Board, Status, Token,
        clock::Clock,
        slot::{GRACE, Live, Phase, Slot},
        telemetry,
    },
    policy::{Issued, Record},
    util::time::DAY,
};

pub(super) struct Desk {
    pub callers: Callers,
    board: Arc<Board>,
    /// The token in use. After a change of secret, it serves until the new record has one.
    token: Option<Issued>,
    generation: u64,
}

impl Desk {
    pub fn new(board: Arc<Board>) -> Self {
        Self { callers: Callers::new(board.clone()), token: None, generation: 0, board }
    }

    /// Makes the record's token the one in use, from the next change of the slot.
    pub fn adopt(&mut self, record: &Record) {
        if let Some(token) = &record.token {
            let previous = self.token.replace(token.clone());
            if previous.is_none_or(|previous| previous.value != token.value) {
                self.generation += 1;
                telemetry::adopted(&self.board.config.name);
            }
        }
        self.callers.note_generation(self.generation);
    }

    pub fn is_troubled(&self) -> bool {
        self.board.slot.load().status.last_error().is_some()
    }

    pub fn steady(&mut self, record: &Record, clock: &Clock) {
        self.publish(Phase::Steady, record, clock);
    }

    pub fn refreshing(&mut self, record: &Record, clock: &Clock) {
        let slot = self.board.slot.load();
        let same_token = slot.live.as_ref().map_or(0, |it| it.generation) == self.generation;
        let grace_ends = match slot.phase {
            Phase::Refreshing { grace_ends } if same_token => grace_ends,
            _ => Instant::now() + GRACE,
        };
        self.publish(Phase::Refreshing { grace_ends }, record, clock);
    }

    /// No token can be had for `wait`, so nobody is kept waiting for one.
    pub fn block(&mut self, record: &Record, clock: &Clock, wait: Duration, error: Error) {
        let error = self.publish_blocked(record, clock, wait, error);
        self.callers.deny_all(&error);
    }

    /// A token request has failed, and those for whom it was made share its error.
    pub fn fail(&mut self, record: &Record, clock: &Clock, wait: Duration, error: Error) {
        let error = self.publish_blocked(record, clock, wait, error);
        self.callers.deny_askers(&error);
    }

    /// Marks the worker as stopped, and hands over the callers whom it leaves unanswered.
    pub fn close(&mut self) -> Vec<Held> {
        let slot = Slot::clone(&self.board.slot.load());
        self.board.slot.store(Arc::new(Slot { phase: Phase::Stopped, ..slot }));
        self.callers.take()
    }

    fn publish_blocked(
        &mut self,
        record: &Record,
        clock: &Clock,
        wait: Duration,
        error: Error,
    ) -> Error {
        let error = error.with_retry_at((clock.wall() + wait).into());
        let phase = Phase::Blocked { until: Instant::now() + wait.min(DAY), error: error.clone() };
        self.publish(phase, record, clock);
        error
    }

    fn publish(&mut self, phase: Phase, record: &Record, clock: &Clock) {
        let config = &self.board.config;
        let trouble = match &phase {
            Phase::Blocked { error, .. } => Some(error.clone()),
            _ => None,
        };
        let status = Status::new(config, record, self.token.as_ref(), trouble, clock);
        telemetry::published(&config.name, &status);
        let live = self.token.as_ref().map(|token| Live {
            token: Token { value: token.value.clone(), expires_at: token.expires_at },
            generation: self.generation,
            deadline: token.expires_at.and_then(|time| clock.instant(time)),
        });
        let slot = Arc::new(Slot { live, phase, status });
        self.board.slot.store(slot.clone());
        self.callers.serve(&slot);
    }
}
