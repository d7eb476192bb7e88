//! Records a streamed body as it is sent, so that a retry can send it again.
//!
//! Reading the whole body into memory first would delay every upload and put no bound on memory.
//! Instead the first try streams the body as usual, and a copy of what has passed is kept, up to a
//! limit. A retry sends that copy, and then continues with the part that nobody has read yet.
//!
//! Three handles point at one [`SharedBody`]: the first try's [`ReplayBody`], the [`Recording`] that
//! the layer keeps, and the retry's `ReplayBody`, which is made from the `Recording`. The copy is in
//! [`buffer`], and [`process_limit`] bounds the size of all copies together.

mod buffer;
mod process_limit;
mod shared;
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

use self::shared::{SharedBody, Try};
use crate::{
    error::Error,
    util::{body::erase, sync::lock},
};

/// How many bytes of one streamed body are recorded, unless the user sets another limit.
pub(crate) const DEFAULT_LIMIT: usize = 16 * 1024 * 1024;

/// The body that the inner service gets under [`streaming`](crate::ClearAuthLayer::streaming).
///
/// It yields the original body's bytes and trailers, or an error. It never ends early. The default
/// is an empty body.
#[derive(Default)]
pub struct ReplayBody(Option<(Arc<Mutex<SharedBody>>, Try)>);

/// A handle from which a body can be sent again. Dropping it frees what was recorded.
///
/// It holds `None` for an empty body, which needs no recording.
#[derive(Default)]
pub struct Recording(Option<Arc<Mutex<SharedBody>>>);

/// Wraps `body` for its first try, during which up to `limit` bytes of it are recorded.
pub(crate) fn record<B>(body: B, limit: usize) -> (ReplayBody, Recording)
where
    B: Body + Send + 'static,
    B::Error: Into<BoxError>,
{
    if body.is_end_stream() {
        return (ReplayBody(None), Recording(None));
    }
    let shared = Arc::new(Mutex::new(SharedBody::new(erase(body), limit)));
    (ReplayBody(Some((shared.clone(), Try::First))), Recording(Some(shared)))
}

impl ReplayBody {
    /// Sets how many bytes the whole process may hold of streamed bodies for their retries, 256 MiB
    /// by default. A body that does not fit is still sent whole, but cannot be retried.
    pub fn set_process_limit(bytes: usize) {
        process_limit::set_limit(bytes);
    }
}

impl Recording {
    /// Stops the first try from reading more of the body.
    ///
    /// A server can answer 401 while the upload goes on. If the first try kept reading while a new
    /// token is fetched, it could pass the limit and so make the retry impossible.
    pub(crate) fn pause(&self) {
        if let Some(shared) = &self.0 {
            lock(shared).pause();
        }
    }

    /// Returns the whole body again, for the retry. From now on the first try's body yields an error.
    pub(crate) fn replay(self) -> Result<ReplayBody, Error> {
        let Some(shared) = &self.0 else {
            return Ok(ReplayBody(None));
        };
        lock(shared).rewind()?;
        Ok(ReplayBody(Some((shared.clone(), Try::Second))))
    }
}

impl Drop for Recording {
    fn drop(&mut self) {
        if let Some(shared) = &self.0 {
            lock(shared).release();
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
            Some((shared, reader)) => lock(shared).poll_frame(*reader, cx),
            None => Poll::Ready(None),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.0.as_ref().is_none_or(|(shared, reader)| lock(shared).is_end_stream(*reader))
    }

    fn size_hint(&self) -> SizeHint {
        match &self.0 {
            Some((shared, reader)) => lock(shared).size_hint(*reader),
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
