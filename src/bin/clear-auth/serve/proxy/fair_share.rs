//! Shares out the calls that may be under way at once, so that no program can take them all.
//!
//! HTTP/1 carries one call at a time, so this is also the share of the connections that are busy. The
//! server closes idle ones as it needs their room.

use std::{
    future::ready,
    sync::Arc,
    task::{Context, Poll},
};

use tower::{BoxError, Service};

use super::authenticate::Authenticated;
use crate::serve::{
    message::{Refusal, Request, Response, ResponseFuture, Step},
    server::Slot,
    workspaces::Shares,
};

#[derive(Clone)]
pub struct FairShare<S> {
    inner: S,
    calls: Shares,
}

impl<S> FairShare<S> {
    pub fn new(inner: S, max_calls: usize, is_shared: bool) -> Self {
        Self { inner, calls: Shares::new("connections", max_calls, is_shared) }
    }
}

impl<S: Step> Service<Request> for FairShare<S> {
    type Response = Response;
    type Error = BoxError;
    type Future = ResponseFuture;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, mut request: Request) -> ResponseFuture {
        let mut share = self.calls.empty_share(&Authenticated::of(&request).caller);
        if !share.grow(1) {
            return Box::pin(ready(Err(Refusal::TooManyCalls.into())));
        }
        // Only the connection knows when the last byte of the answer has been written.
        if let Some(slot) = request.extensions_mut().remove::<Arc<Slot>>() {
            slot.start_call(share);
        }
        Box::pin(self.inner.call(request))
    }
}
