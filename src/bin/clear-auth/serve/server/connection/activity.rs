//! What a connection is waiting for, and since when.
//!
//! hyper has one time limit for both an idle connection and a slow request head, and none for a
//! client that stops reading. So the socket and the requests note their progress here, and the
//! connection checks it twice a second. That also spares each request a timer of its own.

use std::{
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

/// Longer than a load balancer's usual 60 s, so that the load balancer closes first.
const IDLE_LIMIT: Duration = Duration::from_secs(75);

#[derive(Clone)]
pub(super) struct Activity(Arc<Mutex<State>>);

struct State {
    phase: Phase,
    /// Since when the socket has taken none of the bytes that wait for it.
    blocked_since: Option<Instant>,
    body_unread: bool,
}

#[derive(Clone, Copy)]
pub(super) enum Phase {
    Idle { since: Instant },
    ReadingHead { since: Instant },
    AwaitingAnswer,
    SendingAnswer,
}

/// Why the gateway gives up on a connection.
pub(super) enum Cutoff {
    Idle,
    SlowHead,
    StoppedReading,
    HungUp,
}

impl Activity {
    /// A client that connects and says nothing counts as slow, and not as idle.
    pub(super) fn new() -> Self {
        let phase = Phase::ReadingHead { since: Instant::now() };
        Self(Arc::new(Mutex::new(State { phase, blocked_since: None, body_unread: false })))
    }

    pub(super) fn enter(&self, phase: Phase) {
        self.state().phase = phase;
    }

    /// Whether the client may still be sending the last request's body.
    pub(super) fn body_unread(&self) -> bool {
        self.state().body_unread
    }

    pub(super) fn set_body_unread(&self, unread: bool) {
        self.state().body_unread = unread;
    }

    pub(super) fn is_write_blocked(&self) -> bool {
        self.state().blocked_since.is_some()
    }

    /// Whether the next byte to be written is the first of an answer.
    pub(super) fn is_awaiting_answer(&self) -> bool {
        let state = self.state();
        matches!(state.phase, Phase::AwaitingAnswer) && state.blocked_since.is_none()
    }

    pub(super) fn overdue(&self, head_limit: Duration, stall_limit: Duration) -> Option<Cutoff> {
        let state = self.state();
        let (since, limit, cutoff) = match (state.blocked_since, state.phase) {
            (Some(since), _) => (since, stall_limit, Cutoff::StoppedReading),
            (_, Phase::ReadingHead { since }) => (since, head_limit, Cutoff::SlowHead),
            (_, Phase::Idle { since }) => (since, IDLE_LIMIT, Cutoff::Idle),
            (_, Phase::AwaitingAnswer | Phase::SendingAnswer) => return None,
        };
        (since.elapsed() >= limit).then_some(cutoff)
    }

    pub(super) fn note_read(&self) {
        let mut state = self.state();
        if let Phase::Idle { .. } = state.phase {
            // Clear may answer before it has the whole body, which then goes on arriving.
            let since = Instant::now();
            state.phase = if state.body_unread {
                Phase::Idle { since }
            } else {
                Phase::ReadingHead { since }
            };
        }
    }

    pub(super) fn note_write(&self, blocked: bool) {
        let mut state = self.state();
        let since = state.blocked_since;
        state.blocked_since = blocked.then(|| since.unwrap_or_else(Instant::now));
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
