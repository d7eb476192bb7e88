//! Holds a body back until Clear asks for it with `100 Continue`.
//!
//! A dead token is then found before any of the body is spent, so the request can be retried whatever
//! its size. This is done when the program sends `Expect: 100-continue`, and on the gateway's own
//! account for a body that is too large to keep.

use std::{
    pin::Pin,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    task::{Context, Poll, Waker, ready},
    time::Duration,
};

use bytes::Bytes;
use futures_util::FutureExt;
use http::{HeaderValue, StatusCode, header::EXPECT, request::Parts};
use http_body::{Body as _, Frame, SizeHint};
use tokio::time::{Sleep, sleep};
use tower::{BoxError, Service, ServiceExt};

use crate::serve::{
    message::{Body, Request, Response, ResponseFuture, Step},
    workspaces::REPLAY_LIMIT,
};

const CONTINUE: &str = "100-continue";
/// A server need not answer `Expect` at all. curl waits as long.
const CONTINUE_LIMIT: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct ExpectContinue<S> {
    inner: S,
}

impl<S> ExpectContinue<S> {
    pub fn new(inner: S) -> Self {
        Self { inner }
    }
}

impl<S: Step> Service<Request> for ExpectContinue<S> {
    type Response = Response;
    type Error = BoxError;
    type Future = ResponseFuture;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: Request) -> ResponseFuture {
        let (head, body) = request.into_parts();
        match head.headers.get(EXPECT).map(HeaderValue::as_bytes) {
            Some(expected) if expected.eq_ignore_ascii_case(CONTINUE.as_bytes()) => {
                Box::pin(self.inner.call(HeldBody::new(body).request(head)))
            }
            None if body.size_hint().lower() > REPLAY_LIMIT as u64 => self.ask_first(head, body),
            _ => Box::pin(self.inner.call(Request::from_parts(head, body))),
        }
    }
}

impl<S: Step> ExpectContinue<S> {
    /// Adds the expectation. If Clear rejects it, the request goes again as the program sent it.
    fn ask_first(&mut self, head: Parts, body: Body) -> ResponseFuture {
        let (body, mut asking) = (HeldBody::new(body), head.clone());
        asking.headers.insert(EXPECT, HeaderValue::from_static(CONTINUE));
        let response = self.inner.call(body.request(asking)).boxed();
        let inner = self.inner.clone().boxed_clone();
        Box::pin(async move {
            let response = response.await?;
            if response.status() != StatusCode::EXPECTATION_FAILED || body.state().has_been_read {
                return Ok(response);
            }
            // Taken out, so that the first try's connection cannot get any of it.
            let body = std::mem::take(&mut body.state().body);
            drop(response);
            FutureExt::boxed(inner.oneshot(Request::from_parts(head, body))).await
        })
    }
}

/// Clones share the body: hyper reads it through one, and `100 Continue` lets it go through another.
#[derive(Clone)]
struct HeldBody(Arc<Mutex<State>>);

struct State {
    body: Body,
    is_held: bool,
    has_been_read: bool,
    /// Starts when hyper first asks for the body, which is once it has written the head.
    timer: Option<Pin<Box<Sleep>>>,
    reader: Option<Waker>,
}

impl HeldBody {
    fn new(body: Body) -> Self {
        let state = State { body, is_held: true, has_been_read: false, timer: None, reader: None };
        Self(Arc::new(state.into()))
    }

    fn request(&self, head: Parts) -> Request {
        let (mut request, body) =
            (Request::from_parts(head, Body::new(self.clone())), self.clone());
        hyper::ext::on_informational(&mut request, move |response| {
            if response.status() == StatusCode::CONTINUE {
                let mut state = body.state();
                state.is_held = false;
                state.reader.take().into_iter().for_each(Waker::wake);
            }
        });
        request
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl http_body::Body for HeldBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let state = &mut *self.state();
        if state.is_held {
            state.reader = Some(cx.waker().clone());
            let timer = state.timer.get_or_insert_with(|| Box::pin(sleep(CONTINUE_LIMIT)));
            ready!(timer.as_mut().poll(cx));
            state.is_held = false;
        }
        state.has_been_read = true;
        Pin::new(&mut state.body).poll_frame(cx)
    }

    fn is_end_stream(&self) -> bool {
        self.state().body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.state().body.size_hint()
    }
}
