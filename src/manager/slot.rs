//! What the worker publishes and every request reads.

use std::time::Duration;

use tokio::time::Instant;

use super::{Status, Token};
use crate::error::Error;

/// How long requests wait for a refresh before they try the old token.
pub(super) const GRACE: Duration = Duration::from_secs(1);

#[derive(Clone, Debug)]
pub(super) struct Slot {
    pub live: Option<Live>,
    pub phase: Phase,
    pub status: Status,
}

#[derive(Clone, Debug)]
pub(super) struct Live {
    pub token: Token,
    /// Goes up with each different token that this manager holds.
    pub generation: u64,
    pub deadline: Option<Instant>,
}

#[derive(Clone, Debug)]
pub(super) enum Phase {
    /// No worker is running, so a request must start one.
    Stopped,
    Steady,
    /// The token is being replaced, and dies as soon as Clear answers.
    Refreshing {
        grace_ends: Instant,
    },
    /// No token can be had before `until`.
    Blocked {
        until: Instant,
        error: Error,
    },
}

impl Slot {
    pub fn stopped(status: Status) -> Self {
        Self { live: None, phase: Phase::Stopped, status }
    }

    /// The token, if a request may go with it right now.
    #[inline]
    pub fn ready(&self) -> Option<&Live> {
        match self.phase {
            Phase::Stopped => None,
            Phase::Refreshing { grace_ends } if Instant::now() < grace_ends => None,
            _ => self.unexpired(),
        }
    }

    /// Reads the clock rather than trust the worker's timer, which a busy runtime can delay.
    #[inline]
    pub fn unexpired(&self) -> Option<&Live> {
        let alive = |live: &&Live| live.deadline.is_none_or(|it| Instant::now() < it);
        self.live.as_ref().filter(alive)
    }

    pub fn status(&self) -> Status {
        self.status.clone().given(self.unexpired().is_some())
    }
}
