//! The slot: what the worker publishes and every request reads.
//!
//! A slot never changes. The worker swaps in a whole new one, so a request needs no lock to read it.

use std::time::Duration;

use tokio::time::Instant;

use super::{Status, Token, TokenId};
use crate::error::Error;

/// How long requests wait for a refresh before they go with the old token, which may still be alive.
pub(crate) const REFRESH_GRACE: Duration = Duration::from_secs(1);

#[derive(Clone, Debug)]
pub(crate) struct Slot {
    pub current: Option<Current>,
    pub phase: Phase,
    /// Until then, a request need not check the expiry or whether the worker is still running.
    pub fresh_until: Option<Instant>,
    /// Every call has been refused for a while, with this token or those before it.
    pub is_in_outage: bool,
    pub status: Status,
}

/// The token in use.
#[derive(Clone, Debug)]
pub(crate) struct Current {
    pub token: Token,
    pub id: TokenId,
    pub deadline: Option<Instant>,
}

#[derive(Clone, Debug)]
pub(crate) enum Phase {
    /// The worker is not running or waits to be needed, so a request must go to it.
    Stopped,
    Steady,
    /// The token is being replaced, and dies as soon as Clear answers.
    Refreshing {
        grace_ends: Instant,
    },
    /// Before `until`, there is no use in asking the worker for a token.
    Blocked {
        until: Instant,
        error: Error,
    },
}

impl Slot {
    pub fn stopped(status: Status) -> Self {
        Self {
            current: None,
            phase: Phase::Stopped,
            fresh_until: None,
            is_in_outage: false,
            status,
        }
    }

    /// The token, in the usual case that it is good and the worker is on time. This reads the clock
    /// rather than trust the worker's timer, which a busy runtime can delay past the token's expiry.
    #[inline]
    pub fn fresh(&self) -> Option<&Current> {
        let is_fresh = matches!(self.phase, Phase::Steady | Phase::Blocked { .. })
            && self.fresh_until.is_none_or(|time| Instant::now() < time);
        self.current.as_ref().filter(|_| is_fresh)
    }

    /// The token, if a request may go with it right now.
    pub fn ready(&self) -> Option<&Current> {
        match self.phase {
            Phase::Stopped => None,
            Phase::Refreshing { grace_ends } if Instant::now() < grace_ends => None,
            _ => self.unexpired(),
        }
    }

    pub fn unexpired(&self) -> Option<&Current> {
        self.current
            .as_ref()
            .filter(|current| current.deadline.is_none_or(|time| Instant::now() < time))
    }

    pub fn is_refreshing(&self) -> bool {
        matches!(self.phase, Phase::Refreshing { .. })
    }

    pub fn status(&self) -> Status {
        self.status.clone().with_token(self.unexpired().is_some())
    }
}
