//! The body of a response. It holds its connection until it has been read, and the call's time
//! limit still applies to it.

use std::{
    fmt,
    pin::Pin,
    task::{Context, Poll},
};

use bytes::Bytes;
use http::HeaderValue;
use http_body::{Body, Frame, SizeHint};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use tower::BoxError;

use super::{checkout::Checkout, limit::TimeLimit};

/// The body of a response to a [`Client`](crate::Client).
pub struct ResponseBody(Box<State>);

/// Boxed, because a response is moved many times on its way to the caller.
struct State {
    incoming: Incoming,
    checkout: Checkout,
    token: Option<HeaderValue>,
    limit: Option<TimeLimit>,
}

impl ResponseBody {
    pub(super) fn new(incoming: Incoming, checkout: Checkout, token: Option<HeaderValue>) -> Self {
        Self(Box::new(State { incoming, checkout, token, limit: None }))
    }

    pub(super) fn within(mut self, limit: TimeLimit) -> Self {
        self.0.limit = Some(limit);
        self
    }

    /// The value that the request had in its token header, if any. A server may repeat it, so a
    /// proxy needs it to keep the token out of what it passes on. Keep it out of logs.
    pub fn sent_token(&self) -> Option<&HeaderValue> {
        self.0.token.as_ref()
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
        let State { incoming, checkout, limit, .. } = &mut *self.get_mut().0;
        match (Pin::new(&mut *incoming).poll_frame(cx), limit) {
            (Poll::Pending, Some(limit)) => limit.poll_elapsed(cx).map(|error| Some(Err(error))),
            (polled, _) => {
                if matches!(polled, Poll::Ready(None)) || incoming.is_end_stream() {
                    checkout.release();
                }
                polled.map_err(|error| checkout.peer.failed("lost the response from", error))
            }
        }
    }

    fn is_end_stream(&self) -> bool {
        self.0.incoming.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.0.incoming.size_hint()
    }
}

impl fmt::Debug for ResponseBody {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResponseBody").finish_non_exhaustive()
    }
}
