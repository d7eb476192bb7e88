//! The slow path: a request that cannot be sent yet.
//!
//! A request waits here if no token was ready when it was made, or if its first try got a 401. In
//! both cases it waits for a token first, and then for the inner service to be ready, as Tower
//! requires before every call. The other order would reserve the inner service's capacity for as
//! long as the token takes. The one exception is the first try of a layer for a single workspace,
//! which keeps the capacity that its caller's `poll_ready` has already reserved.

use std::task::{Context, Poll, ready};

use futures_util::FutureExt;
use http::{Request, Response};
use tower::{BoxError, Service};

use super::{
    mode::Resend,
    retry::{Retry, TokenFuture},
};
use crate::manager::{Attempt, Authorization, TokenManager};

const POLLED_AGAIN: &str = "the response future was polled after it had finished";

/// What a request is waiting for. Each `Option` is `Some` until its value moves on to the next step.
pub(super) enum Wait<B, Res> {
    /// Any usable token.
    Token { token: TokenFuture, request: Option<Request<B>> },
    /// A token other than the one that was refused. The 401 is kept meanwhile, because the caller
    /// gets it if there can be no retry.
    Replacement { token: TokenFuture, refused: Option<Res> },
    /// The inner service's readiness.
    Service { authorization: Authorization, request: Option<Request<B>> },
}

/// What to do when the wait is over.
pub(super) enum Next<B, Res> {
    /// Send this request, which has its token. The inner service is ready for it.
    Send(Request<B>, Attempt),
    /// Return this 401 to the caller.
    Return(Res),
}

impl<B, Res> Wait<B, Res> {
    #[cold]
    pub fn for_token(tokens: &TokenManager, request: Request<B>) -> Box<Self> {
        Box::new(Self::Token { token: tokens.authorize().boxed(), request: Some(request) })
    }

    #[cold]
    pub fn for_replacement(token: TokenFuture, refused: Res) -> Box<Self> {
        Box::new(Self::Replacement { token, refused: Some(refused) })
    }
}

impl<B, ResBody> Wait<B, Response<ResBody>> {
    #[cold]
    pub fn poll<S>(
        &mut self,
        retry: &mut Retry<S, B, impl Resend<B>>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Next<B, Response<ResBody>>, BoxError>>
    where
        S: Service<Request<B>, Error: Into<BoxError>>,
    {
        loop {
            *self = match self {
                Self::Token { token, request } => {
                    let authorization = ready!(token.poll_unpin(cx))?;
                    Self::Service { authorization, request: request.take() }
                }
                Self::Replacement { token, refused } => {
                    let replacement = ready!(token.poll_unpin(cx));
                    let mut refused = refused.take().ok_or(POLLED_AGAIN)?;
                    match replacement.and_then(|token| Ok((token, retry.rebuild_request()?))) {
                        Ok((authorization, request)) => {
                            // The 401 may hold what the retry needs, such as a pool's only
                            // connection. Keeping it while we wait for readiness would deadlock.
                            drop(refused);
                            Self::Service { authorization, request: Some(request) }
                        }
                        Err(error) => {
                            retry.give_up();
                            refused.extensions_mut().insert(retry.redirects.explain(error));
                            return Poll::Ready(Ok(Next::Return(refused)));
                        }
                    }
                }
                Self::Service { authorization, request } => {
                    ready!(retry.service.poll_ready(cx)).map_err(Into::into)?;
                    let mut request = request.take().ok_or(POLLED_AGAIN)?;
                    // The token may have been replaced or have expired while the service was busy.
                    // Sending it anyway would waste this try on a certain 401.
                    if let Some(current) = retry.tokens.reauthorize(authorization) {
                        let header = retry.tokens.scope().header(request.uri().path());
                        let attempt = current.attach(header, request.headers_mut())?;
                        return Poll::Ready(Ok(Next::Send(request, attempt)));
                    }
                    Self::Token { token: retry.tokens.authorize().boxed(), request: Some(request) }
                }
            };
        }
    }
}
