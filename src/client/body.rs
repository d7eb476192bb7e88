//! The body of a response.

use std::{
    fmt,
    pin::Pin,
    task::{Context, Poll},
};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use tower::BoxError;

use super::{limit::TimeLimit, pool::Peer};

/// The body of a response to a [`Client`](crate::Client).
pub struct ResponseBody {
    incoming: Incoming,
    peer: Peer,
    limit: Option<TimeLimit>,
}

impl ResponseBody {
    pub(super) fn new(incoming: Incoming, peer: Peer) -> Self {
        Self { incoming, peer, limit: None }
    }

    pub(super) fn within(self, limit: TimeLimit) -> Self {
        Self { limit: Some(limit), ..self }
    }

    /// Reads the whole body into memory.
    ///
    /// # Errors
    ///
    /// If the connection breaks or the time limit runs out first.
    pub async fn bytes(self) -> Result<Bytes, BoxError> {
        Ok(self.collect().await?.to_bytes())
    }
}

impl Body for ResponseBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let Self { incoming, peer, limit } = self.get_mut();
        match (Pin::new(incoming).poll_frame(cx), limit) {
            (Poll::Pending, Some(limit)) => limit.poll_elapsed(cx).map(|error| Some(Err(error))),
            (polled, _) => polled.map_err(|error| peer.failed("lost the response from", error)),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.incoming.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.incoming.size_hint()
    }
}

impl fmt::Debug for ResponseBody {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResponseBody").finish_non_exhaustive()
    }
}
