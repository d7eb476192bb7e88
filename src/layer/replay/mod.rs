//! Records a streamed body as it is sent, so that it can be sent once more.
//!
//! The first try's body, the retry's body and the [`Recording`] share one [`Tape`].

mod memory;
mod recorded;
mod tape;
#[cfg(test)]
mod tests;

use std::{
    fmt,
    pin::Pin,
    sync::{Arc, Mutex},
    task::{Context, Poll},
};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use tower::BoxError;

use self::tape::{Tape, Try};
use crate::{
    error::Error,
    util::{body::erase, sync::lock},
};

pub(crate) const DEFAULT_LIMIT: usize = 16 * 1024 * 1024;

/// The body that the inner service gets under [`streaming`](crate::ClearAuthLayer::streaming).
///
/// It yields the original body's bytes and trailers, or an error. It never ends early. The default
/// is an empty body.
#[derive(Default)]
pub struct ReplayBody(Option<(Arc<Mutex<Tape>>, Try)>);

/// The right to send a body again. Dropping it frees what was recorded.
#[derive(Default)]
pub struct Recording(Option<Arc<Mutex<Tape>>>);

pub(crate) fn record<B>(body: B, limit: usize) -> (ReplayBody, Recording)
where
    B: Body + Send + 'static,
    B::Error: Into<BoxError>,
{
    if body.is_end_stream() {
        return (ReplayBody(None), Recording(None));
    }
    let tape = Arc::new(Mutex::new(Tape::new(erase(body), limit)));
    (ReplayBody(Some((tape.clone(), Try::First))), Recording(Some(tape)))
}

impl ReplayBody {
    /// Sets how many bytes the whole process may hold of streamed bodies for their retries, 256 MiB
    /// by default. A body that finds no room is still sent whole, and only loses its retry.
    pub fn set_process_limit(bytes: usize) {
        memory::set_limit(bytes);
    }
}

impl Recording {
    /// Holds the first try back, so that it does not run past the limit while a token is fetched.
    pub(crate) fn pause(&self) {
        if let Some(tape) = &self.0 {
            lock(tape).pause();
        }
    }

    /// The whole body again. The first try gets an error if it reads on.
    pub(crate) fn replay(self) -> Result<ReplayBody, Error> {
        let Some(tape) = &self.0 else {
            return Ok(ReplayBody(None));
        };
        lock(tape).rewind()?;
        Ok(ReplayBody(Some((tape.clone(), Try::Second))))
    }
}

impl Drop for Recording {
    fn drop(&mut self) {
        if let Some(tape) = &self.0 {
            lock(tape).release();
        }
    }
}

impl Body for ReplayBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        match &self.0 {
            Some((tape, reader)) => lock(tape).poll_frame(*reader, cx),
            None => Poll::Ready(None),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.0.as_ref().is_none_or(|(tape, reader)| lock(tape).is_end_stream(*reader))
    }

    fn size_hint(&self) -> SizeHint {
        match &self.0 {
            Some((tape, reader)) => lock(tape).size_hint(*reader),
            None => SizeHint::with_exact(0),
        }
    }
}

impl fmt::Debug for ReplayBody {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ReplayBody").finish_non_exhaustive()
    }
}

impl fmt::Debug for Recording {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Recording").finish_non_exhaustive()
    }
}
