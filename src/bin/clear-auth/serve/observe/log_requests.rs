//! The outermost step: follows each request until its answer's body has ended, for the [`AccessLog`].

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use futures_util::TryFutureExt;
use http::{HeaderName, HeaderValue};
use http_body::{Body as _, Frame, SizeHint};
use tower::{BoxError, Service};

use super::access_log::{AccessLog, Entry};
use crate::serve::message::{Body, Outcome, Request, Response, ResponseFuture, Step, Verdict};

const REQUEST_ID: HeaderName = HeaderName::from_static("x-gateway-request-id");

#[derive(Clone)]
pub struct LogRequests<S> {
    inner: S,
    log: Arc<AccessLog>,
}

impl<S> LogRequests<S> {
    pub fn new(inner: S, log: Arc<AccessLog>) -> Self {
        Self { inner, log }
    }
}

impl<S: Step> Service<Request> for LogRequests<S> {
    type Response = Response;
    type Error = BoxError;
    type Future = ResponseFuture;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, mut request: Request) -> ResponseFuture {
        let mut entry = self.log.open(&request);
        request.extensions_mut().insert(entry.context.clone());
        Box::pin(self.inner.call(request).map_ok(move |mut response| {
            entry.note_answer(&mut response);
            if let Ok(id) = HeaderValue::from_str(&entry.context.request_id) {
                response.headers_mut().insert(REQUEST_ID, id);
            }
            // The gateway's own answers are whole already.
            match entry.verdict.outcome {
                Outcome::Forwarded => {
                    response.map(|body| Body::new(LoggedBody { body, entry, has_ended: false }))
                }
                _ => response,
            }
        }))
    }
}

/// Carries the entry, so that the line can say whether the program got all of Clear's answer.
struct LoggedBody {
    body: Body,
    entry: Entry,
    has_ended: bool,
}

impl http_body::Body for LoggedBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(cx));
        self.has_ended |= !matches!(&frame, Some(Ok(frame)) if frame.is_data());
        if let Some(Err(error)) = &frame {
            let note = Some(error.to_string());
            self.entry.verdict = Verdict { outcome: Outcome::ReplyFailed, note };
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

impl Drop for LoggedBody {
    fn drop(&mut self) {
        if !self.has_ended && !self.body.is_end_stream() {
            let note = Some("the connection ended before the whole answer was sent".to_owned());
            self.entry.verdict = Verdict { outcome: Outcome::Abandoned, note };
        }
    }
}
