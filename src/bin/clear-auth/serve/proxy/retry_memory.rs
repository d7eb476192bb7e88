//! Shares out the memory in which the client keeps request bodies for the retry after a 401.
//!
//! The library has one limit for all those copies, and one program's uploads could fill it. So each
//! frame is charged to its caller here. A body that goes past its caller's share is still sent whole,
//! but without a copy, and is refused only if it then meets a dead token.

use std::{
    sync::{Arc, Mutex, PoisonError},
    task::{Context, Poll},
};

use clear_auth::{Error, ErrorKind, ReplayBody};
use futures_util::FutureExt;
use http_body::Body as _;
use http_body_util::BodyExt;
use tower::{BoxError, Service};

use super::authenticate::Authenticated;
use crate::serve::{
    message::{Refusal, Request, Response, ResponseFuture, Step},
    workspaces::{REPLAY_LIMIT, Share, Shares},
};

/// For the copies of all bodies together.
const TOTAL: usize = 96 * 1024 * 1024;

#[derive(Clone)]
pub struct RetryMemory<S> {
    inner: S,
    memory: Shares,
}

/// What has become of one body's copy.
enum Charge {
    Kept(Share),
    OverShare,
    /// Over the limit for a single body. The gateway is not busy, so the program gets Clear's 401.
    TooLarge,
}

impl<S> RetryMemory<S> {
    pub fn new(inner: S, is_shared: bool) -> Self {
        Self { inner, memory: Shares::new("memory for retries", TOTAL, is_shared) }
    }
}

impl<S: Step> Service<Request> for RetryMemory<S> {
    type Response = Response;
    type Error = BoxError;
    type Future = ResponseFuture;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: Request) -> ResponseFuture {
        if request.body().is_end_stream() {
            return Box::pin(self.inner.call(request));
        }
        let share = self.memory.empty_share(&Authenticated::of(&request).caller);
        let charge = Arc::new(Mutex::new(Charge::Kept(share)));
        // The client frees the copy when the call ends, even if the body is still being sent.
        let during_call = Arc::downgrade(&charge);
        let response = self.inner.call(request.map(|body| {
            body.inspect_frame(move |frame| {
                if let Some((charge, data)) = during_call.upgrade().zip(frame.data_ref()) {
                    charge.lock().unwrap_or_else(PoisonError::into_inner).add(data.len());
                }
            })
            .boxed_unsync()
        }));
        Box::pin(response.map(move |result| {
            let response = result?;
            let reason = response.extensions().get::<Error>().map(Error::kind);
            match (reason, &*charge.lock().unwrap_or_else(PoisonError::into_inner)) {
                (Some(ErrorKind::BodyNotReplayable), Charge::OverShare) => {
                    Err(Refusal::NoRoomForRetry.into())
                }
                _ => Ok(response),
            }
        }))
    }
}

impl Charge {
    /// Charges for a frame, and tells the client whether to copy it.
    fn add(&mut self, length: usize) {
        if let Self::Kept(share) = self {
            if share.amount() + length > REPLAY_LIMIT {
                *self = Self::TooLarge;
            } else if !share.grow(length) {
                *self = Self::OverShare;
            }
        }
        // The client looks at its limit as soon as it has this frame, and drops the whole copy if the
        // frame does not fit. All bodies are polled on one thread, so no other frame comes between.
        ReplayBody::set_process_limit(if let Self::OverShare = self { 0 } else { usize::MAX });
    }
}
