//! The state that a body's two tries share: its source, and what has been read of it.

use std::{
    pin::Pin,
    task::{Context, Poll, Waker},
};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use tower::BoxError;

use super::{
    memory,
    recorded::{Overflow, Recorded},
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

pub(super) struct Tape {
    source: Source,
    /// `None` once it is incomplete, or no longer wanted.
    recorded: Option<Recorded>,
    limit: usize,
    overflow: Option<Overflow>,
    /// Who may read. `None` while the first try is paused.
    turn: Option<Try>,
    first_waker: Option<Waker>,
}

enum Source {
    Open(AnyBody),
    Ended,
    /// Kept apart from `Ended`, so that a broken body never passes for a whole one.
    Failed,
}

impl Tape {
    pub fn new(source: AnyBody, limit: usize) -> Self {
        Self {
            source: Source::Open(source),
            recorded: Some(Recorded::default()),
            limit,
            overflow: None,
            turn: Some(Try::First),
            first_waker: None,
        }
    }

    pub fn pause(&mut self) {
        self.turn = None;
    }

    pub fn rewind(&mut self) -> Result<(), Error> {
        let problem = match (&self.source, self.overflow) {
            (Source::Failed, _) => "its body failed while it was being sent".to_owned(),
            (_, Some(Overflow::Body)) => {
                format!("its body is over the replay limit of {} bytes", self.limit)
            }
            (_, Some(Overflow::Process)) => format!(
                "the bodies in flight had filled the process's replay limit of {} bytes",
                memory::limit(),
            ),
            (_, None) => {
                self.give_turn(Try::Second);
                return Ok(());
            }
        };
        let message = format!(
            "the request was refused and not retried, because {problem}; \
             the token has been renewed, so send it again"
        );
        Err(Error::new(ErrorKind::BodyNotReplayable, message))
    }

    /// There will be no retry, unless it has already begun.
    pub fn release(&mut self) {
        if self.turn != Some(Try::Second) {
            self.recorded = None;
            self.give_turn(Try::First);
        }
    }

    pub fn poll_frame(&mut self, reader: Try, cx: &mut Context<'_>) -> Polled {
        if self.is_superseded(reader) {
            return Poll::Ready(Some(Err("the body went to a retry of this request".into())));
        }
        if reader == Try::Second {
            let frame = self.recorded.as_mut().and_then(Recorded::pop);
            return frame.map_or_else(|| self.poll_source(cx), |it| Poll::Ready(Some(Ok(it))));
        }
        let polled = if self.turn.is_some() { self.poll_source(cx) } else { Poll::Pending };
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
        ended && !self.is_superseded(reader) && self.unread(reader).is_none_or(Recorded::is_empty)
    }

    pub fn size_hint(&self, reader: Try) -> SizeHint {
        let rest = match &self.source {
            _ if self.is_superseded(reader) => return SizeHint::new(),
            Source::Open(body) => body.size_hint(),
            Source::Ended => SizeHint::with_exact(0),
            Source::Failed => SizeHint::new(),
        };
        let unread = self.unread(reader);
        let recorded = unread.map_or(0, |it| it.len() as u64);
        let mut hint = SizeHint::new();
        hint.set_lower(rest.lower().saturating_add(recorded));
        // With an exact size, HTTP/1.1 would send a length and leave the trailers out.
        if let Some(upper) = rest.upper().filter(|_| !unread.is_some_and(Recorded::has_trailers)) {
            hint.set_upper(upper.saturating_add(recorded));
        }
        hint
    }

    fn record(&mut self, frame: &Frame<Bytes>) {
        let last = matches!(&self.source, Source::Open(body) if body.is_end_stream());
        if let Some(Err(overflow)) =
            self.recorded.as_mut().map(|it| it.push(frame, last, self.limit))
        {
            (self.recorded, self.overflow) = (None, Some(overflow));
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

    fn unread(&self, reader: Try) -> Option<&Recorded> {
        self.recorded.as_ref().filter(|_| reader == Try::Second)
    }

    fn is_superseded(&self, reader: Try) -> bool {
        reader == Try::First && self.turn == Some(Try::Second)
    }

    fn give_turn(&mut self, reader: Try) {
        self.turn = Some(reader);
        if let Some(waker) = self.first_waker.take() {
            waker.wake();
        }
    }
}
