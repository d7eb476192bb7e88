//! The limit on how long Clear may be silent, before its answer or during it.

use std::{
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use tokio::time::{Instant, Sleep, sleep_until};

use crate::serve::server::connection::{TICK, Upload};

/// One wait for Clear. It must be polled by the task of the client's connection.
pub struct Silence {
    limit: Duration,
    since: Option<Instant>,
    timer: Option<Pin<Box<Sleep>>>,
}

impl Silence {
    /// The wait starts at the first poll.
    pub fn new(limit: Duration) -> Self {
        Self { limit, since: None, timer: None }
    }

    /// Clear has sent something, so the next poll starts a new wait.
    pub fn end(&mut self) {
        *self = Self::new(self.limit);
    }

    /// Gives the limit once it has passed. Clear is not silent while it takes the request's body, so no
    /// upload is too long for the limit.
    pub fn poll_too_long(&mut self, upload: &Upload, cx: &mut Context<'_>) -> Poll<Duration> {
        let now = Instant::now();
        let since = *self.since.get_or_insert(now);
        let deadline = upload.last_progress().map_or(since, |it| it.max(since)) + self.limit;
        if deadline <= now {
            return Poll::Ready(self.limit);
        }
        // A timer is costly, and almost no request comes near its limit. The connection polls us at every
        // tick in any case, so only the last moments need one.
        if deadline > now + TICK * 2 {
            return Poll::Pending;
        }
        self.timer.insert(Box::pin(sleep_until(deadline))).as_mut().poll(cx).map(|()| self.limit)
    }
}
