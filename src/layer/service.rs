//! The service, which starts each request.

use std::{
    mem,
    task::{Context, Poll},
};

use http::{Request, Response};
use tower::{BoxError, Service};

use super::{
    Cloning,
    future::{Call, ResponseFuture},
    head::{self, SavedHead},
    mode::Mode,
};
use crate::{error::Error, manager::TokenManager};

type FutureOf<S, M, B, Body = <M as Mode<B>>::Body> = ResponseFuture<
    S,
    <S as Service<Request<Body>>>::Future,
    <M as Mode<B>>::Spare,
    Body,
    <S as Service<Request<Body>>>::Response,
>;

/// The service that [`ClearAuthLayer`](crate::ClearAuthLayer) makes.
#[derive(Clone, Debug)]
pub struct ClearAuth<S, M = Cloning> {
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

    #[inline]
    fn start<B>(&mut self, request: Request<B>) -> Result<FutureOf<S, M, B>, Error>
    where
        M: Mode<B>,
        S: Service<Request<M::Body>> + Clone,
    {
        let (mut parts, body) = request.into_parts();
        let tokens = TokenManager::for_request(&parts.extensions, self.tokens.as_ref())?;
        if parts.uri.authority().is_none() {
            head::resolve(&mut parts, tokens.scope().base())?;
        } else if !tokens.scope().covers_uri(&parts.uri) {
            let request = Request::from_parts(parts, self.mode.only_once(body));
            return Ok(ResponseFuture::untouched(self.inner.call(request)));
        }

        let (body, spare) = self.mode.split(body);
        let mut call = Call {
            head: SavedHead::of(&parts),
            spare: Some(spare),
            service: self.inner.clone(),
            tokens,
        };
        if let Some(pass) = call.tokens.try_pass() {
            let stamp = call.tokens.attach(pass, parts.uri.path(), &mut parts.headers)?;
            let response = self.inner.call(Request::from_parts(parts, body));
            return Ok(ResponseFuture::sent(call, response, stamp));
        }
        // The service that was made ready goes with the request, and the clone stays.
        mem::swap(&mut self.inner, &mut call.service);
        if self.tokens.is_none() {
            // Or its place is given up, since other workspaces may be queuing for it.
            call.service = self.inner.clone();
        }
        Ok(ResponseFuture::unsent(call, Request::from_parts(parts, body)))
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
    fn call(&mut self, request: Request<B>) -> Self::Future {
        self.start(request).unwrap_or_else(ResponseFuture::failed)
    }
}
