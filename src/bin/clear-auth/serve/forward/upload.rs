//! A request's body on its way to Clear.
//!
//! Under `Expect: 100-continue` it is held back until Clear asks for it. A dead token is then
//! found before any of the body is spent, so the request can be retried whatever its size.

use std::{
    pin::Pin,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    task::{Context, Poll, Waker, ready},
    time::Duration,
};

use bytes::Bytes;
use http::{HeaderValue, Request, StatusCode, header::EXPECT};
use http_body::{Body, Frame, SizeHint};
use hyper::body::Incoming;
use tokio::time::{Instant, Sleep, sleep};
use tower::BoxError;

use crate::serve::{
    connection::{Activity, Busy},
    reply::Refusal,
};

/// The most that is recorded for a retry.
pub const REPLAY_LIMIT: usize = 16 * 1024 * 1024;
/// A server need not answer `Expect` at all. curl waits as long.
const CONTINUE_LIMIT: Duration = Duration::from_secs(1);

pub struct Upload {
    body: Incoming,
    /// `None` for an empty body, which needs no watching.
    watch: Option<Watch>,
}

struct Watch {
    progress: Progress,
    stall_limit: Duration,
    /// Runs while the body waits, for Clear's word or for the client's bytes.
    timer: Option<Pin<Box<Sleep>>>,
    busy: Busy,
}

/// How an upload is going, for the request that waits on it.
#[derive(Clone)]
pub struct Progress(Arc<Mutex<State>>);

struct State {
    held: bool,
    waker: Option<Waker>,
    /// Since when it is up to Clear. `None` while the client is awaited.
    clears_turn: Option<Instant>,
    failure: Option<Refusal>,
}

/// Wraps a request's body, and gives its progress unless it is empty.
pub fn watch(
    mut request: Request<Incoming>,
    activity: &Activity,
    stall_limit: Duration,
) -> (Request<Upload>, Option<Progress>) {
    if request.body().is_end_stream() {
        return (request.map(|body| Upload { body, watch: None }), None);
    }
    // A body that is too large to send twice asks first, even if its client did not.
    if request.body().size_hint().lower() > REPLAY_LIMIT as u64 {
        request.headers_mut().insert(EXPECT, HeaderValue::from_static("100-continue"));
    }
    let held = request.headers().contains_key(EXPECT);
    let state = State { held, waker: None, clears_turn: Some(Instant::now()), failure: None };
    let progress = Progress(Arc::new(Mutex::new(state)));
    if held {
        let progress = progress.clone();
        hyper::ext::on_informational(&mut request, move |response| {
            if response.status() == StatusCode::CONTINUE {
                progress.release();
            }
        });
    }
    let watch =
        Watch { progress: progress.clone(), stall_limit, timer: None, busy: activity.busy() };
    (request.map(|body| Upload { body, watch: Some(watch) }), Some(progress))
}

impl Progress {
    /// When Clear last took some of the body, or now if it is the client that is slow.
    pub fn last(&self) -> Instant {
        self.state().clears_turn.unwrap_or_else(Instant::now)
    }

    /// What the client did wrong, if the upload failed on its side.
    pub fn failure(&self) -> Option<Refusal> {
        self.state().failure.take()
    }

    fn release(&self) {
        let mut state = self.state();
        state.held = false;
        if let Some(waker) = state.waker.take() {
            waker.wake();
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Body for Upload {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let Self { body, watch: Some(watch) } = self.get_mut() else { return Poll::Ready(None) };
        let Watch { progress, stall_limit, timer, busy } = watch;
        let mut state = progress.state();
        if state.held {
            state.waker = Some(cx.waker().clone());
            ready!(timer.get_or_insert_with(|| Box::pin(sleep(CONTINUE_LIMIT))).as_mut().poll(cx));
            state.held = false;
        }

        let failure = match Pin::new(&mut *body).poll_frame(cx) {
            Poll::Ready(Some(Err(_))) => Refusal::BrokenBody,
            Poll::Ready(frame) => {
                (state.clears_turn, *timer) = (Some(Instant::now()), None);
                if frame.is_none() || body.is_end_stream() {
                    busy.activity().set_body_unread(false);
                }
                return Poll::Ready(frame.map(|frame| frame.map_err(Into::into)));
            }
            Poll::Pending => {
                if state.clears_turn.take().is_some() {
                    *timer = None;
                }
                ready!(
                    timer.get_or_insert_with(|| Box::pin(sleep(*stall_limit))).as_mut().poll(cx)
                );
                Refusal::SlowBody
            }
        };
        state.failure = Some(failure);
        Poll::Ready(Some(Err("the client did not send the whole body".into())))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
