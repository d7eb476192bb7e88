//! A request's body as it comes from the client. It fails if the client stalls or breaks off.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use http_body::{Frame, SizeHint};
use hyper::body::Incoming;
use tokio::time::{Sleep, sleep};
use tower::BoxError;

use super::activity::Activity;
use crate::serve::message::Refusal;

pub struct Upload {
    body: Incoming,
    activity: Activity,
    stall_limit: Duration,
    /// Runs only while the next frame is awaited, so a slow Clear does not count against the client.
    timer: Option<Pin<Box<Sleep>>>,
}

impl Upload {
    pub fn new(body: Incoming, activity: Activity, stall_limit: Duration) -> Self {
        Self { body, activity, stall_limit, timer: None }
    }
}

impl http_body::Body for Upload {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let Self { body, activity, stall_limit, timer } = self.get_mut();
        let Poll::Ready(frame) = Pin::new(&mut *body).poll_frame(cx) else {
            ready!(timer.get_or_insert_with(|| Box::pin(sleep(*stall_limit))).as_mut().poll(cx));
            return Poll::Ready(Some(Err(Refusal::SlowBody.into())));
        };
        *timer = None;
        let frame = frame.transpose().map_err(|_| Refusal::BrokenBody)?;
        if !frame.as_ref().is_some_and(Frame::is_data) || body.is_end_stream() {
            activity.set_body_unread(false);
        }
        Poll::Ready(frame.map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
