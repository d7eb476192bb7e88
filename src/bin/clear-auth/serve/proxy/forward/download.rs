//! The body of Clear's answer. It fails if Clear falls silent, and keeps the token out of trailers.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use clear_auth::ResponseBody;
use http::HeaderValue;
use http_body::{Body, Frame, SizeHint};
use tower::BoxError;

use super::silence::Silence;
use crate::serve::{proxy::headers, server::connection::Upload};

pub struct Download {
    body: ResponseBody,
    /// Clear may begin its answer early, and is not silent while it takes the request's body.
    upload: Upload,
    /// Runs only while Clear is awaited, so a slow client does not count against Clear.
    silence: Silence,
    /// What replaces the token in trailers. `None` if none were announced, as hyper then drops them.
    key: Option<HeaderValue>,
}

impl Download {
    pub fn new(
        body: ResponseBody,
        upload: Upload,
        silence: Silence,
        key: Option<HeaderValue>,
    ) -> Self {
        Self { body, upload, silence, key }
    }
}

impl Body for Download {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let Poll::Ready(mut frame) = Pin::new(&mut self.body).poll_frame(cx) else {
            let Self { silence, upload, .. } = &mut *self;
            let limit = ready!(silence.poll_too_long(upload, cx));
            return Poll::Ready(Some(Err(format!("Clear's answer stalled for {limit:?}").into())));
        };
        self.silence.end();
        if let (Some(Ok(frame)), Some(key)) = (&mut frame, &self.key) {
            if let (Some(trailers), Some(token)) = (frame.trailers_mut(), self.body.sent_token()) {
                headers::hide_token(trailers, token, key);
            }
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
