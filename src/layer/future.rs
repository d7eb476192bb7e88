//! The future, which sees a request through its one or two tries.

use std::{
    fmt,
    pin::Pin,
    task::{Context, Poll, ready},
};

use http::{Request, Response};
use pin_project_lite::pin_project;
use tower::{BoxError, Service};

use super::{
    head::SavedHead,
    mode::Spare,
    wait::{Wait, Waited},
};
use crate::{
    error::Error,
    manager::{Stamp, TokenManager},
};

pin_project! {
    /// The response future of [`ClearAuth`](crate::ClearAuth).
    // Its parameters could be derived from `S`, but rustc then fails to prove it `Send` in an async
    // block whenever a `BoxError` is among them.
    pub struct ResponseFuture<S, Fut, Kept, Body, Res> {
        #[pin]
        state: State<Fut, Body, Res>,
        // `None` for a request that gets no token.
        call: Option<Call<S, Kept>>,
    }
}

/// What outlives the first try.
pub(super) struct Call<S, Kept> {
    pub tokens: TokenManager,
    pub service: S,
    pub head: SavedHead,
    /// `None` once the retry has begun.
    pub spare: Option<Kept>,
}

pin_project! {
    #[project = StateProj]
    enum State<Fut, Body, Res> {
        // Boxed, so that a request which finds a token ready does not pay for its size.
        Waiting { wait: Box<Wait<Body, Res>> },
        Sent { #[pin] response: Fut, stamp: Option<Stamp> },
        Failed { error: Error },
    }
}

impl<S, Fut, Kept, Body, Res> ResponseFuture<S, Fut, Kept, Body, Res> {
    #[inline]
    pub(super) fn sent(call: Call<S, Kept>, response: Fut, stamp: Stamp) -> Self {
        let state = State::Sent { response, stamp: Some(stamp) };
        Self { state, call: Some(call) }
    }

    pub(super) fn unsent(call: Call<S, Kept>, request: Request<Body>) -> Self {
        let wait = Wait::for_token(&call.tokens, request);
        Self { state: State::Waiting { wait }, call: Some(call) }
    }

    pub(super) fn untouched(response: Fut) -> Self {
        let state = State::Sent { response, stamp: None };
        Self { state, call: None }
    }

    pub(super) fn failed(error: Error) -> Self {
        Self { state: State::Failed { error }, call: None }
    }
}

impl<S, Fut, Kept, Body, ResBody> Future for ResponseFuture<S, Fut, Kept, Body, Response<ResBody>>
where
    Kept: Spare<Body = Body>,
    Fut: Future<Output = Result<Response<ResBody>, S::Error>>,
    S: Service<Request<Body>, Future = Fut>,
    S::Error: Into<BoxError>,
{
    type Output = Result<Response<ResBody>, BoxError>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let mut this = self.project();
        loop {
            let next = match (this.state.as_mut().project(), &mut *this.call) {
                (StateProj::Sent { response, stamp }, call) => {
                    let mut response = ready!(response.poll(cx)).map_err(Into::into)?;
                    let (Some(call), Some(stamp)) = (call, *stamp) else {
                        return Poll::Ready(Ok(response));
                    };
                    let (tokens, path) = (&call.tokens, call.head.uri.path());
                    match &call.spare {
                        Some(spare) if tokens.first_response(stamp, path, response.status()) => {
                            spare.pause();
                            let wait = Wait::for_renewal(tokens.renew(stamp, path), response);
                            State::Waiting { wait }
                        }
                        Some(_) => return Poll::Ready(Ok(response)),
                        None => {
                            if let Some(reason) =
                                tokens.second_response(stamp, path, response.status())
                            {
                                response.extensions_mut().insert(reason);
                            }
                            return Poll::Ready(Ok(response));
                        }
                    }
                }
                (StateProj::Waiting { wait }, Some(call)) => match ready!(wait.poll(call, cx))? {
                    Waited::Send(request, stamp) => {
                        State::Sent { response: call.service.call(request), stamp: Some(stamp) }
                    }
                    Waited::GiveUp(refused) => return Poll::Ready(Ok(refused)),
                },
                (StateProj::Failed { error }, _) => return Poll::Ready(Err(error.clone().into())),
                (StateProj::Waiting { .. }, None) => unreachable!("only a `Call` waits"),
            };
            this.state.set(next);
        }
    }
}

impl<S, Fut, Kept, Body, Res> fmt::Debug for ResponseFuture<S, Fut, Kept, Body, Res> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResponseFuture").finish_non_exhaustive()
    }
}
