//! The response future, which drives a request through its first try and at most one retry.
//!
//! ```text
//!   no token yet         a token is ready
//!        │                      │
//!        ▼   token, readiness   ▼
//!     Waiting ───────────────► Sent ───► the response
//!      │  ▲                     │
//!      │  └─────────────────────┘ 401 on the first try
//!      ▼
//!   an error, or the 401 with the reason why it was not retried
//! ```
//!
//! Almost every request starts in `Sent` and never leaves it.

use std::{
    fmt,
    pin::Pin,
    task::{Context, Poll, ready},
};

use http::{Request, Response};
use pin_project_lite::pin_project;
use tower::{BoxError, Service};

use super::{
    delivery::WatchedTry,
    mode::{Cloning, Resend},
    retry::Retry,
    wait::{Next, Wait},
};
use crate::{error::Error, manager::Attempt};

pin_project! {
    /// The response future of [`ClearAuth`](crate::ClearAuth).
    ///
    /// | Parameter | Meaning |
    /// |---|---|
    /// | `S` | the inner service |
    /// | `F` | `S::Future` |
    /// | `B` | the request body that `S` takes: [`ReplayBody`](crate::ReplayBody) when streaming |
    /// | `Res` | `S::Response` |
    /// | `M` | [`Cloning`] or [`Streaming`](crate::Streaming) |
    ///
    /// # Example
    ///
    /// ```
    /// use clear_auth::{ClearAuth, ResponseFuture};
    /// use http::{Request, Response};
    /// use tower::{BoxError, Service};
    ///
    /// fn send<S>(
    ///     service: &mut ClearAuth<S>,
    ///     request: Request<String>,
    /// ) -> ResponseFuture<S, S::Future, String, S::Response>
    /// where
    ///     S: Service<Request<String>, Response = Response<String>, Error = BoxError> + Clone,
    /// {
    ///     service.call(request)
    /// }
    /// ```
    // `F` and `Res` could be derived from `S`. But rustc then fails to prove that an async block
    // which holds this future is `Send`, whenever a `BoxError` is among the types.
    pub struct ResponseFuture<S, F, B, Res, M: Resend<B> = Cloning> {
        #[pin]
        state: State<F, B, Res>,
        // `None` for a request that gets no token.
        retry: Option<Retry<S, B, M>>,
    }
}

pin_project! {
    #[project = StateProj]
    enum State<F, B, Res> {
        // Boxed, so that a request which never waits does not carry a `Wait`'s size.
        Waiting { wait: Box<Wait<B, Res>> },
        // `attempt` says which token was sent, if any. `watched` is for a request with a `Delivery`.
        Sent { #[pin] response: F, attempt: Option<Attempt>, watched: Option<Box<WatchedTry>> },
        // `Service::call` cannot fail, so its error is returned by the first poll.
        Failed { error: Error },
    }
}

impl<S, F, B, Res, M: Resend<B>> ResponseFuture<S, F, B, Res, M> {
    #[inline]
    pub(super) fn sent(
        retry: Retry<S, B, M>,
        response: F,
        attempt: Attempt,
        watched: Option<Box<WatchedTry>>,
    ) -> Self {
        Self {
            state: State::Sent { response, attempt: Some(attempt), watched },
            retry: Some(retry),
        }
    }

    pub(super) fn waiting(retry: Retry<S, B, M>, request: Request<B>) -> Self {
        let wait = Wait::for_token(&retry.tokens, request);
        Self { state: State::Waiting { wait }, retry: Some(retry) }
    }

    pub(super) fn passed_through(response: F) -> Self {
        Self { state: State::Sent { response, attempt: None, watched: None }, retry: None }
    }

    pub(super) fn failed(error: Error) -> Self {
        Self { state: State::Failed { error }, retry: None }
    }
}

impl<S, F, B, ResBody, M> Future for ResponseFuture<S, F, B, Response<ResBody>, M>
where
    M: Resend<B>,
    F: Future<Output = Result<Response<ResBody>, S::Error>>,
    S: Service<Request<B>, Future = F>,
    S::Error: Into<BoxError>,
{
    type Output = Result<Response<ResBody>, BoxError>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let mut this = self.project();
        loop {
            let next = match this.state.as_mut().project() {
                StateProj::Sent { response, attempt, watched } => {
                    let (Some(retry), Some(attempt)) = (this.retry.as_mut(), attempt) else {
                        // The request had no token, so its response is none of our business.
                        return response.poll(cx).map_err(Into::into);
                    };
                    let polled = retry.redirects.record(|| response.poll(cx));
                    let mut result = ready!(polled).map_err(Into::into);
                    let replacement = match &mut result {
                        Ok(response) => retry.on_response(*attempt, response),
                        Err(_) => None,
                    };
                    if let (Some(watched), None) = (watched.take(), retry.redirects.last()) {
                        watched.finish(&result, &retry.tokens);
                    }
                    match (replacement, result) {
                        (Some(token), Ok(refused)) => {
                            State::Waiting { wait: Wait::for_replacement(token, refused) }
                        }
                        (_, result) => return Poll::Ready(result),
                    }
                }
                StateProj::Waiting { wait } => {
                    let retry =
                        this.retry.as_mut().ok_or("a request waited without its manager")?;
                    match ready!(wait.poll(retry, cx))? {
                        Next::Send(mut request, attempt) => State::Sent {
                            watched: WatchedTry::start(&mut request),
                            response: retry.service.call(request),
                            attempt: Some(attempt),
                        },
                        Next::Return(refused) => return Poll::Ready(Ok(refused)),
                    }
                }
                StateProj::Failed { error } => return Poll::Ready(Err(error.clone().into())),
            };
            this.state.set(next);
        }
    }
}

impl<S, F, B, Res, M: Resend<B>> fmt::Debug for ResponseFuture<S, F, B, Res, M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResponseFuture").finish_non_exhaustive()
    }
}
