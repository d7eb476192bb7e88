//! An answer's body on its way to the client. It tells the connection when the answer is over.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use http_body::{Frame, SizeHint};
use tower::BoxError;

use super::activity::{Activity, Phase};
use crate::serve::message::Body;

pub struct Outgoing {
    body: Body,
    activity: Activity,
    /// Waits here until everything before it has been written.
    error: Option<BoxError>,
}

impl Outgoing {
    pub fn new(body: Body, activity: Activity) -> Self {
        activity.enter(Phase::SendingAnswer);
        Self { body, activity, error: None }
    }
}

impl http_body::Body for Outgoing {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        if self.error.is_some() {
            return self.activity.poll_flushed(cx).map(|()| self.error.take().map(Err));
        }
        match ready!(Pin::new(&mut self.body).poll_frame(cx)) {
            // On an error hyper drops what it has buffered, which may include the head. The client
            // would see no answer at all, and some then repeat even a POST. So let hyper flush first.
            Some(Err(error)) => {
                self.error = Some(error);
                self.activity.wake_at_next_flush(cx);
                Poll::Pending
            }
            frame => Poll::Ready(frame),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.error.is_none() && self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for Outgoing {
    fn drop(&mut self) {
        self.activity.enter(Phase::Flushing);
    }
}
