//! A request's body on its way to Clear. It fails if the client stalls, and tells the request that
//! waits for Clear's answer how far it has got.
//!
//! Under `Expect: 100-continue` the body is held back until Clear asks for it. A dead token is then
//! found before any of the body is spent, so the request can be retried whatever its size.

use std::{
    pin::Pin,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    task::{Context, Poll, Waker, ready},
    time::Duration,
};

use bytes::Bytes;
use http::{Request, StatusCode};
use http_body::{Body, Frame, SizeHint};
use hyper::body::Incoming;
use tokio::time::{Instant, Sleep, sleep};
use tower::BoxError;

use super::Activity;
use crate::serve::reply::Refusal;

/// A server need not answer `Expect` at all. curl waits as long.
const CONTINUE_LIMIT: Duration = Duration::from_secs(1);

/// Clones share the body: hyper reads it through one, and the gateway watches it through another.
/// `None` is an empty body, which needs no watching.
#[derive(Clone, Default)]
pub struct Upload(Option<Arc<Mutex<State>>>);

struct State {
    body: Incoming,
    activity: Activity,
    stall_limit: Duration,
    /// Whether the body waits for Clear's `100 Continue`, and the task to wake when that comes.
    held: bool,
    waker: Option<Waker>,
    /// Limits the present wait, for `100 Continue` or for the client's bytes.
    timer: Option<Pin<Box<Sleep>>>,
    stage: Stage,
    failure: Option<Refusal>,
}

#[derive(Clone, Copy)]
enum Stage {
    /// hyper asks for the body as soon as it has written the head, so nothing has been sent.
    Unasked,
    Held,
    AwaitingClient,
    AwaitingClear {
        since: Instant,
    },
}

impl Upload {
    pub(super) fn new(body: Incoming, activity: &Activity, stall_limit: Duration) -> Self {
        Self((!body.is_end_stream()).then(|| {
            Arc::new(Mutex::new(State {
                body,
                activity: activity.clone(),
                stall_limit,
                held: false,
                waker: None,
                timer: None,
                stage: Stage::Unasked,
                failure: None,
            }))
        }))
    }

    /// Holds the body back until `request` is answered with `100 Continue`.
    pub fn hold_for<B>(&self, request: &mut Request<B>) {
        let Some(mut state) = self.state() else { return };
        state.held = true;
        let upload = self.clone();
        hyper::ext::on_informational(request, move |response| {
            if response.status() == StatusCode::CONTINUE {
                upload.release();
            }
        });
    }

    /// Lets a held body go.
    pub fn release(&self) {
        let Some(mut state) = self.state() else { return };
        state.held = false;
        if let Some(waker) = state.waker.take() {
            waker.wake();
        }
    }

    /// Whether the whole body is still here, so that it can go in another request.
    pub fn is_unread(&self) -> bool {
        self.state().is_none_or(|it| matches!(it.stage, Stage::Unasked | Stage::Held))
    }

    /// Whether it is certain that not even the request's head has been sent.
    pub fn is_unsent(&self) -> bool {
        self.state().is_some_and(|it| matches!(it.stage, Stage::Unasked))
    }

    /// When Clear last took some of the body, or now if it is the client that is slow.
    pub fn last_progress(&self) -> Option<Instant> {
        let state = self.state().filter(|it| it.failure.is_none())?;
        match state.stage {
            Stage::Unasked | Stage::Held => None,
            // Without a limit here, an upload that hyper has dropped would count as alive for ever.
            Stage::AwaitingClient => {
                state.timer.as_ref().map(|it| it.deadline().min(Instant::now()))
            }
            Stage::AwaitingClear { since } => Some(since),
        }
    }

    /// What the client did wrong, if the upload failed on its side.
    pub fn take_failure(&self) -> Option<Refusal> {
        self.state()?.failure.take()
    }

    fn state(&self) -> Option<MutexGuard<'_, State>> {
        self.0.as_ref().map(|it| it.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

impl State {
    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Frame<Bytes>>, Refusal>> {
        if self.held {
            (self.stage, self.waker) = (Stage::Held, Some(cx.waker().clone()));
            ready!(self.poll_timer(CONTINUE_LIMIT, cx));
            self.held = false;
        }
        let Poll::Ready(frame) = Pin::new(&mut self.body).poll_frame(cx) else {
            if !matches!(self.stage, Stage::AwaitingClient) {
                (self.stage, self.timer) = (Stage::AwaitingClient, None);
            }
            return self.poll_timer(self.stall_limit, cx).map(|()| Err(Refusal::SlowBody));
        };
        (self.stage, self.timer) = (Stage::AwaitingClear { since: Instant::now() }, None);
        let frame = frame.transpose().map_err(|_| Refusal::BrokenBody)?;
        if !frame.as_ref().is_some_and(Frame::is_data) || self.body.is_end_stream() {
            self.activity.set_body_unread(false);
        }
        Poll::Ready(Ok(frame))
    }

    fn poll_timer(&mut self, limit: Duration, cx: &mut Context<'_>) -> Poll<()> {
        self.timer.get_or_insert_with(|| Box::pin(sleep(limit))).as_mut().poll(cx)
    }
}

impl Body for Upload {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let Some(mut state) = self.state() else { return Poll::Ready(None) };
        let frame = ready!(state.poll_frame(cx)).map_err(|failure| {
            state.failure = Some(failure);
            "the client did not send the whole body".into()
        });
        Poll::Ready(frame.transpose())
    }

    fn is_end_stream(&self) -> bool {
        self.state().is_none_or(|it| it.body.is_end_stream())
    }

    fn size_hint(&self) -> SizeHint {
        self.state().map_or(SizeHint::with_exact(0), |it| it.body.size_hint())
    }
}
