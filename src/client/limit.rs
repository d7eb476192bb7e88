//! The time limit from `ClientBuilder::timeout`. One timer covers the wait for a response's head,
//! and then moves into the body to cover reading it.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use tokio::time::{Sleep, sleep};
use tower::BoxError;

use super::url::Host;

pub(super) struct TimeLimit {
    timer: Pin<Box<Sleep>>,
    limit: Duration,
    host: Host,
}

impl TimeLimit {
    pub fn start(limit: Duration, host: Host) -> Self {
        Self { timer: Box::pin(sleep(limit)), limit, host }
    }

    pub fn poll_elapsed(&mut self, cx: &mut Context<'_>) -> Poll<BoxError> {
        ready!(self.timer.as_mut().poll(cx));
        let Self { host, limit, .. } = self;
        let text = format!("the call to {host} timed out: it did not finish within {limit:?}");
        Poll::Ready(io::Error::new(io::ErrorKind::TimedOut, text).into())
    }
}
