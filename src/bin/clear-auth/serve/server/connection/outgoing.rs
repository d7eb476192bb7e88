//! An answer's body on its way to the client.
//!
//! It carries the request's log entry, so that the line is written when the answer ends and can say
//! whether the client got all of it.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
    time::Instant,
};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use http_body_util::Either;
use tower::BoxError;

use super::{Activity, activity::Phase};
use crate::serve::{
    observe::access::Entry,
    reply::{Content, Outcome},
};

pub(super) struct Outgoing {
    content: Content,
    entry: Entry,
    activity: Activity,
    ended: bool,
    /// Waits here until everything before it has been written.
    error: Option<BoxError>,
}

impl Outgoing {
    pub fn new(content: Content, entry: Entry, activity: Activity) -> Self {
        activity.enter(Phase::SendingAnswer);
        // hyper never reads the body of an answer to HEAD, though the gateway's own answers have one.
        let ended = matches!(content, Either::Right(_));
        Self { content, entry, activity, ended, error: None }
    }
}

impl Body for Outgoing {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        if self.error.is_some() {
            // The connection's tick polls again, if the socket does not.
            let is_blocked = self.activity.is_write_blocked();
            return if is_blocked {
                Poll::Pending
            } else {
                Poll::Ready(self.error.take().map(Err))
            };
        }
        match ready!(Pin::new(&mut self.content).poll_frame(cx)) {
            // On an error hyper drops what it has buffered, which may include the head. The client
            // would see no answer at all, and some then repeat even a POST. So let hyper flush first.
            Some(Err(error)) => {
                self.entry.cut_short(Outcome::ReplyFailed, error.to_string());
                (self.ended, self.error) = (true, Some(error));
                cx.waker().wake_by_ref();
                Poll::Pending
            }
            frame => {
                self.ended |= !matches!(&frame, Some(Ok(frame)) if frame.is_data());
                Poll::Ready(frame)
            }
        }
    }

    fn is_end_stream(&self) -> bool {
        self.error.is_none() && self.content.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.content.size_hint()
    }
}

impl Drop for Outgoing {
    fn drop(&mut self) {
        if !self.ended && !self.content.is_end_stream() {
            let note = "the connection ended before the whole answer was sent";
            self.entry.cut_short(Outcome::Abandoned, note.to_owned());
        }
        self.activity.enter(Phase::Idle { since: Instant::now() });
    }
}
