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
    call::Call,
    mode::Spare,
    wait::{Wait, Waited},
};
use crate::{error::Error, manager::Attempt};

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

pin_project! {
    #[project = StateProj]
    enum State<Fut, Body, Res> {
        // Boxed, so that a request which finds a token ready does not pay for its size.
        Waiting { wait: Box<Wait<Body, Res>> },
        Sent { #[pin] response: Fut, attempt: Option<Attempt> },
        Failed { error: Error },
    }
}

impl<S, Fut, Kept, Body, Res> ResponseFuture<S, Fut, Kept, Body, Res> {
    #[inline]
    pub(super) fn sent(call: Call<S, Kept>, response: Fut, attempt: Attempt) -> Self {
        let state = State::Sent { response, attempt: Some(attempt) };
        Self { state, call: Some(call) }
    }

    pub(super) fn unsent(call: Call<S, Kept>, request: Request<Body>) -> Self {
        let wait = Wait::for_token(&call.tokens, request);
        Self { state: State::Waiting { wait }, call: Some(call) }
    }

    pub(super) fn untouched(response: Fut) -> Self {
        let state = State::Sent { response, attempt: None };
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
            let next = match this.state.as_mut().project() {
                StateProj::Sent { response, attempt } => {
                    let (Some(call), Some(attempt)) = (this.call.as_mut(), attempt) else {
                        return response.poll(cx).map_err(Into::into);
                    };
                    let mut result = ready!(call.trail.watch(|| response.poll(cx)));
                    let renewal = result.as_mut().ok().and_then(|it| call.review(*attempt, it));
                    match (renewal, result) {
                        (Some(authorization), Ok(refused)) => {
                            State::Waiting { wait: Wait::for_renewal(authorization, refused) }
                        }
                        (_, result) => return Poll::Ready(result.map_err(Into::into)),
                    }
                }
                StateProj::Waiting { wait } => {
                    let call = this.call.as_mut().ok_or("a request waited without its manager")?;
                    match ready!(wait.poll(call, cx))? {
                        Waited::Send(request, attempt) => State::Sent {
                            response: call.service.call(request),
                            attempt: Some(attempt),
                        },
                        Waited::GiveUp(refused) => return Poll::Ready(Ok(refused)),
                    }
                }
                StateProj::Failed { error } => return Poll::Ready(Err(error.clone().into())),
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
