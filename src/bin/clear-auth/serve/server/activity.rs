//! What a connection is waiting for, and since when.
//!
//! hyper has one time limit for both an idle connection and a slow request head, and none for a
//! client that stops reading. So the socket and the bodies note their progress here, and the
//! connection checks it on a timer.

use std::{
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    task::{Context, Poll, Waker},
    time::Duration,
};

use tokio::time::Instant;

/// Longer than a load balancer's usual 60 s, so that the load balancer closes first.
const IDLE_LIMIT: Duration = Duration::from_secs(75);
/// How long a draining gateway waits for a request on a connection that was just opened or used. Such
/// a program has not been told to close, and its next request may be on its way.
const DRAINING_IDLE_LIMIT: Duration = Duration::from_secs(1);

/// Clones share the state.
#[derive(Clone)]
pub struct Activity(Arc<Mutex<State>>);

struct State {
    phase: Phase,
    since: Instant,
    /// Since when the socket has taken none of the bytes that wait for it.
    blocked_since: Option<Instant>,
    body_unread: bool,
    /// Whoever waits for hyper to have written all that it has buffered.
    flush_waiter: Option<Waker>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Phase {
    /// No byte of a first request has come.
    Silent,
    ReadingHead,
    AwaitingAnswer,
    SendingAnswer,
    /// The answer's body has ended, but some of it may still be in hyper's buffer.
    Flushing,
    Idle,
}

/// Why the gateway gives up on a connection.
#[derive(Debug, PartialEq)]
pub enum Cutoff {
    Idle,
    SlowHead,
    StoppedReading,
    HungUp,
}

pub struct Limits {
    pub head: Duration,
    pub stall: Duration,
    pub is_draining: bool,
}

impl Activity {
    pub fn new() -> Self {
        Self(Arc::new(Mutex::new(State {
            phase: Phase::Silent,
            since: Instant::now(),
            blocked_since: None,
            body_unread: false,
            flush_waiter: None,
        })))
    }

    pub fn enter(&self, phase: Phase) {
        self.state().enter(phase);
    }

    /// The phase, unless bytes are waiting for the socket.
    pub fn unblocked_phase(&self) -> Option<Phase> {
        let state = self.state();
        state.blocked_since.is_none().then_some(state.phase)
    }

    /// Whether the client may still be sending the last request's body.
    pub fn body_unread(&self) -> bool {
        self.state().body_unread
    }

    pub fn set_body_unread(&self, unread: bool) {
        self.state().body_unread = unread;
    }

    pub fn overdue(&self, limits: &Limits) -> Option<Cutoff> {
        let state = self.state();
        if let Some(since) = state.blocked_since {
            return (since.elapsed() >= limits.stall).then_some(Cutoff::StoppedReading);
        }
        let (limit, cutoff) = match state.phase {
            Phase::Silent | Phase::Idle if limits.is_draining => {
                (DRAINING_IDLE_LIMIT, Cutoff::Idle)
            }
            Phase::Silent | Phase::ReadingHead => (limits.head, Cutoff::SlowHead),
            Phase::Idle => (IDLE_LIMIT, Cutoff::Idle),
            Phase::AwaitingAnswer | Phase::SendingAnswer | Phase::Flushing => return None,
        };
        (state.since.elapsed() >= limit).then_some(cutoff)
    }

    pub fn note_read(&self, bytes: &[u8]) {
        let mut state = self.state();
        // Some clients send an empty line after a body. It starts no request (RFC 9112, section 2.2).
        let starts_request = || bytes.iter().any(|byte| !b"\r\n".contains(byte));
        match state.phase {
            // Clear may answer before it has the whole body, which then goes on arriving.
            Phase::Idle if state.body_unread => state.enter(Phase::Idle),
            Phase::Idle if starts_request() => state.enter(Phase::ReadingHead),
            Phase::Silent if starts_request() => state.phase = Phase::ReadingHead,
            _ => {}
        }
    }

    pub fn note_write(&self, is_blocked: bool) {
        let mut state = self.state();
        let since = state.blocked_since;
        state.blocked_since = is_blocked.then(|| since.unwrap_or_else(Instant::now));
    }

    /// Says whether this flush has ended an answer.
    pub fn note_flush(&self) -> bool {
        let mut state = self.state();
        state.flush_waiter.take().into_iter().for_each(Waker::wake);
        let ends_answer = state.phase == Phase::Flushing;
        if ends_answer {
            state.enter(Phase::Idle);
        }
        ends_answer
    }

    /// Makes [`Self::poll_flushed`] wait for the next flush.
    pub fn wake_at_next_flush(&self, cx: &Context<'_>) {
        self.state().flush_waiter = Some(cx.waker().clone());
    }

    pub fn poll_flushed(&self, cx: &Context<'_>) -> Poll<()> {
        let Some(waiter) = &mut self.state().flush_waiter else { return Poll::Ready(()) };
        waiter.clone_from(cx.waker());
        Poll::Pending
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
    fn enter(&mut self, phase: Phase) {
        (self.phase, self.since) = (phase, Instant::now());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn an_empty_line_starts_no_request() {
        let limit = Duration::from_secs(10);
        let limits = Limits { head: limit, stall: limit, is_draining: false };
        for (bytes, expected) in [("\r\n", None), ("\r\nG", Some(Cutoff::SlowHead))] {
            let activity = Activity::new();
            activity.enter(Phase::Idle);
            activity.note_read(bytes.as_bytes());
            tokio::time::advance(limit).await;
            assert_eq!(activity.overdue(&limits), expected);
        }
    }
}
