//! The service, which starts each request.

use std::{
    mem,
    task::{Context, Poll},
};

use http::{Request, Response};
use tower::{BoxError, Service};

use super::{Cloning, call::Call, future::ResponseFuture, mode::Mode, saved::SavedHead, target};
use crate::manager::TokenManager;

type FutureOf<S, M, B, Body = <M as Mode<B>>::Body> = ResponseFuture<
    S,
    <S as Service<Request<Body>>>::Future,
    <M as Mode<B>>::Spare,
    Body,
    <S as Service<Request<Body>>>::Response,
>;

/// The service that [`ClearAuthLayer`](crate::ClearAuthLayer) makes.
#[derive(Clone, Debug)]
// When a method such as `oneshot` is not found, rustc skips `Mode`'s hint but quotes the next line.
pub struct ClearAuth<S, M = Cloning /* a body that is not `Clone` needs `.streaming()` */> {
    inner: S,
    tokens: Option<TokenManager>,
    mode: M,
}

impl<S, M> ClearAuth<S, M> {
    pub(super) fn new(inner: S, tokens: Option<TokenManager>, mode: M) -> Self {
        Self { inner, tokens, mode }
    }

    /// The inner service.
    pub fn get_ref(&self) -> &S {
        &self.inner
    }

    /// The inner service, mutably.
    pub fn get_mut(&mut self) -> &mut S {
        &mut self.inner
    }

    /// Gives up the inner service.
    pub fn into_inner(self) -> S {
        self.inner
    }

    #[cold]
    fn call_later<B>(&mut self, tokens: TokenManager, request: Request<B>) -> FutureOf<S, M, B>
    where
        M: Mode<B>,
        S: Service<Request<M::Body>> + Clone,
    {
        // The service that was made ready goes with the request, and a clone stays.
        let clone = self.inner.clone();
        let ready = mem::replace(&mut self.inner, clone);
        // Its place is given up if other workspaces may be queuing for it.
        let service = if self.tokens.is_some() { ready } else { self.inner.clone() };

        let head = SavedHead::of(&request);
        let mut spare = self.mode.spare(request.body());
        let request = self.mode.first_try(request, &mut spare);
        ResponseFuture::unsent(Call::new(tokens, service, head, spare), request)
    }
}

impl<S, M, B, ResBody> Service<Request<B>> for ClearAuth<S, M>
where
    M: Mode<B>,
    S: Service<Request<M::Body>, Response = Response<ResBody>> + Clone,
    S::Error: Into<BoxError>,
{
    type Response = Response<ResBody>;
    type Error = BoxError;
    type Future = FutureOf<S, M, B>;

    #[inline]
    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        self.inner.poll_ready(cx).map_err(Into::into)
    }

    #[inline]
    fn call(&mut self, mut request: Request<B>) -> Self::Future {
        let tokens = match TokenManager::for_request(request.extensions(), self.tokens.as_ref()) {
            Ok(tokens) => tokens,
            Err(error) => return ResponseFuture::failed(error),
        };
        if request.uri().authority().is_none() {
            if let Err(error) = target::resolve(&mut request, tokens.scope().base()) {
                return ResponseFuture::failed(error);
            }
        }
        let header = tokens.scope().header(request.uri().path());
        if header.is_none() || !tokens.scope().covers_uri(request.uri()) {
            let request = request.map(|body| self.mode.only_once(body));
            return ResponseFuture::untouched(self.inner.call(request));
        }

        let Some(authorization) = tokens.try_authorize() else {
            return self.call_later(tokens, request);
        };
        let head = SavedHead::of(&request);
        let attempt = match authorization.attach(header, request.headers_mut()) {
            Ok(attempt) => attempt,
            Err(error) => return ResponseFuture::failed(error),
        };
        let service = self.inner.clone();
        let mut spare = self.mode.spare(request.body());
        let response = self.inner.call(self.mode.first_try(request, &mut spare));
        ResponseFuture::sent(Call::new(tokens, service, head, spare), response, attempt)
    }
}
