//! The state that the two tries of a streamed body share: the original body, and the copy of what has
//! been read from it.
//!
//! The two tries can be alive at once. When a server answers 401 in the middle of an upload, the
//! first connection's task still owns its body and may go on polling it. If both tries read from the
//! original, each would get some of the frames and send a corrupt body. So only one try may read at
//! a time:
//!
//! | Event | The first try | The retry |
//! |---|---|---|
//! | [`new`](SharedBody::new) | reads, and is recorded | |
//! | [`pause`](SharedBody::pause), after a 401 | waits | |
//! | [`rewind`](SharedBody::rewind), for the retry | gets an error | reads the copy, then the rest |
//! | [`release`](SharedBody::release), if there is no retry | reads, and is not recorded | |

use std::{
    pin::Pin,
    task::{Context, Poll, Waker},
};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use tower::BoxError;

use super::{
    buffer::{Buffer, Overflow},
    process_limit,
};
use crate::{
    error::{Error, ErrorKind},
    util::body::AnyBody,
};

type Polled = Poll<Option<Result<Frame<Bytes>, BoxError>>>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Try {
    First,
    Second,
}

pub(super) struct SharedBody {
    source: Source,
    /// `None` once the body has passed a limit, or there can be no retry.
    buffer: Option<Buffer>,
    limit: usize,
    /// The limit that the body has passed, if any.
    overflow: Option<Overflow>,
    /// The try that may read. `None` while the first try is paused.
    active: Option<Try>,
    /// Wakes the first try when it may continue or must fail. The original body cannot do that,
    /// since it is not polled during a pause and afterwards keeps only the retry's waker.
    first_waker: Option<Waker>,
}

/// The original body.
enum Source {
    Open(AnyBody),
    Ended,
    /// Kept apart from `Ended`, so that a body that broke off is never taken for a complete one.
    Failed,
}

impl SharedBody {
    pub fn new(source: AnyBody, limit: usize) -> Self {
        Self {
            source: Source::Open(source),
            buffer: Some(Buffer::default()),
            limit,
            overflow: None,
            active: Some(Try::First),
            first_waker: None,
        }
    }

    pub fn pause(&mut self) {
        self.active = None;
    }

    /// Hands the body to the retry, or explains why it cannot be sent again.
    pub fn rewind(&mut self) -> Result<(), Error> {
        let problem = match (&self.source, self.overflow) {
            (Source::Failed, _) => "its body failed while it was being sent".to_owned(),
            (_, Some(Overflow::Body)) => {
                format!("its body is over the replay limit of {} bytes", self.limit)
            }
            (_, Some(Overflow::Process)) => format!(
                "the bodies in flight had filled the process's replay limit of {} bytes",
                process_limit::limit(),
            ),
            (_, None) => {
                self.activate(Try::Second);
                return Ok(());
            }
        };
        let message = format!(
            "the request was refused and not retried, because {problem}; \
             the token has been renewed, so send it again"
        );
        Err(Error::new(ErrorKind::BodyNotReplayable, message))
    }

    /// Frees the copy and lets the first try continue. Does nothing once the retry has begun.
    pub fn release(&mut self) {
        if self.active != Some(Try::Second) {
            self.buffer = None;
            self.activate(Try::First);
        }
    }

    pub fn poll_frame(&mut self, reader: Try, cx: &mut Context<'_>) -> Polled {
        if self.is_superseded(reader) {
            // An error rather than an end, so that the server cannot take the part for the whole.
            return Poll::Ready(Some(Err("the body went to a retry of this request".into())));
        }
        if reader == Try::Second {
            let frame = self.buffer.as_mut().and_then(Buffer::pop);
            return frame
                .map_or_else(|| self.poll_source(cx), |frame| Poll::Ready(Some(Ok(frame))));
        }
        let polled = if self.active.is_some() { self.poll_source(cx) } else { Poll::Pending };
        match &polled {
            Poll::Pending => self.first_waker = Some(cx.waker().clone()),
            Poll::Ready(Some(Ok(frame))) => self.record(frame),
            Poll::Ready(_) => {}
        }
        polled
    }

    pub fn is_end_stream(&self, reader: Try) -> bool {
        let ended = match &self.source {
            Source::Open(body) => body.is_end_stream(),
            Source::Ended => true,
            Source::Failed => false,
        };
        ended && !self.is_superseded(reader) && self.unread(reader).is_none_or(Buffer::is_empty)
    }

    pub fn size_hint(&self, reader: Try) -> SizeHint {
        let rest = match &self.source {
            _ if self.is_superseded(reader) => return SizeHint::new(),
            Source::Open(body) => body.size_hint(),
            Source::Ended => SizeHint::with_exact(0),
            Source::Failed => SizeHint::new(),
        };
        let unread = self.unread(reader);
        let recorded = unread.map_or(0, |buffer| buffer.len() as u64);
        let mut hint = SizeHint::new();
        hint.set_lower(rest.lower().saturating_add(recorded));
        // With an exact size, HTTP/1.1 would send a length and leave the trailers out.
        if let Some(upper) = rest.upper().filter(|_| !unread.is_some_and(Buffer::has_trailers)) {
            hint.set_upper(upper.saturating_add(recorded));
        }
        hint
    }

    fn record(&mut self, frame: &Frame<Bytes>) {
        let last = matches!(&self.source, Source::Open(body) if body.is_end_stream());
        if let Some(Err(overflow)) =
            self.buffer.as_mut().map(|buffer| buffer.push(frame, last, self.limit))
        {
            (self.buffer, self.overflow) = (None, Some(overflow));
        }
    }

    fn poll_source(&mut self, cx: &mut Context<'_>) -> Polled {
        let polled = match &mut self.source {
            Source::Open(body) => Pin::new(body).poll_frame(cx),
            Source::Ended => Poll::Ready(None),
            Source::Failed => Poll::Ready(Some(Err("the body has already failed".into()))),
        };
        match polled {
            Poll::Ready(None) => self.source = Source::Ended,
            Poll::Ready(Some(Err(_))) => self.source = Source::Failed,
            _ => {}
        }
        polled
    }

    /// The recorded frames that `reader` has yet to read. Only the retry has any.
    fn unread(&self, reader: Try) -> Option<&Buffer> {
        self.buffer.as_ref().filter(|_| reader == Try::Second)
    }

    /// Whether `reader` is the first try, and the retry has taken the body from it.
    fn is_superseded(&self, reader: Try) -> bool {
        reader == Try::First && self.active == Some(Try::Second)
    }

    fn activate(&mut self, reader: Try) {
        self.active = Some(reader);
        if let Some(waker) = self.first_waker.take() {
            waker.wake();
        }
    }
}
