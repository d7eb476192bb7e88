//! The body of Clear's answer. It fails if Clear falls silent, and keeps the token out of trailers.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use clear_auth::ResponseBody;
use http_body::{Body, Frame, SizeHint};
use tokio::time::{Instant, Sleep, sleep};
use tower::BoxError;

use super::upload::Upload;
use crate::serve::headers;

pub struct Download {
    body: ResponseBody,
    /// Clear may begin its answer early, and is not silent while it takes the request's body.
    upload: Upload,
    silence_limit: Duration,
    /// Runs only while Clear is awaited, so a slow client does not count against Clear.
    silence: Option<Pin<Box<Sleep>>>,
    /// What replaces the token in trailers. `None` if none were announced, as hyper then drops them.
    key: Option<String>,
}

impl Download {
    pub fn new(
        body: ResponseBody,
        upload: Upload,
        silence_limit: Duration,
        key: Option<String>,
    ) -> Self {
        Self { body, upload, silence_limit, silence: None, key }
    }

    fn poll_silence(&mut self, cx: &mut Context<'_>) -> Poll<BoxError> {
        let limit = self.silence_limit;
        let silence = self.silence.get_or_insert_with(|| Box::pin(sleep(limit)));
        loop {
            ready!(silence.as_mut().poll(cx));
            match self.upload.last_progress().map(|time| time + limit) {
                Some(later) if later > Instant::now() => silence.as_mut().reset(later),
                _ => return Poll::Ready(format!("Clear's answer stalled for {limit:?}").into()),
            }
        }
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
            return self.poll_silence(cx).map(|error| Some(Err(error)));
        };
        self.silence = None;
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
