//! The Tower service, which starts each request.
//!
//! [`ClearAuth::call`] does everything that needs no waiting: it decides whether the request gets
//! the token, saves a copy for a possible retry, and sends the request if a token is ready. The
//! [`ResponseFuture`] that it returns does the rest.

use std::{
    mem,
    task::{Context, Poll},
};

use http::{Request, Response, Uri, header::HOST};
use tower::{BoxError, Service};

use super::{
    Cloning, Delivery, ResponseFuture, delivery::WatchedTry, mode::Mode, retry::Retry,
    saved_head::SavedHead,
};
use crate::{error::Error, manager::TokenManager, util::origin::Origin};

/// The service that [`ClearAuthLayer`](crate::ClearAuthLayer) makes.
#[derive(Clone, Debug)]
// The comment inside the next line is meant for users. When a method such as `oneshot` is not
// found, rustc leaves out the hint on `Mode`, but it does quote this line.
pub struct ClearAuth<S, M = Cloning /* a body that is not `Clone` needs `.streaming()` */> {
    inner: S,
    /// `None` if each request names its own manager.
    tokens: Option<TokenManager>,
    mode: M,
}

impl<S, M> ClearAuth<S, M> {
    pub(crate) fn new(inner: S, tokens: Option<TokenManager>, mode: M) -> Self {
        Self { inner, tokens, mode }
    }

    /// Returns a reference to the inner service.
    pub fn get_ref(&self) -> &S {
        &self.inner
    }

    /// Returns a mutable reference to the inner service.
    pub fn get_mut(&mut self) -> &mut S {
        &mut self.inner
    }

    /// Consumes `self`, and returns the inner service.
    pub fn into_inner(self) -> S {
        self.inner
    }

    /// Starts a request that has to wait for a token before it can be sent.
    #[cold]
    fn call_without_token<B>(
        &mut self,
        tokens: TokenManager,
        request: Request<B>,
    ) -> ResponseFuture<S, S::Future, M::Body, S::Response, M>
    where
        M: Mode<B>,
        S: Service<Request<M::Body>> + Clone,
    {
        // `poll_ready` may have reserved capacity in `self.inner`, such as a permit of a
        // `ConcurrencyLimit`, and a clone does not share that reservation. So the reserved service
        // is taken out, and the clone stays behind for the next request.
        let clone = self.inner.clone();
        let reserved = mem::replace(&mut self.inner, clone);
        // With many workspaces on one service, the reservation is dropped instead. Otherwise the
        // requests of a workspace that cannot get a token would hold all the capacity, and block
        // the workspaces that can.
        let service = if self.tokens.is_some() { reserved } else { self.inner.clone() };

        let head = SavedHead::of(&request);
        let (request, body) = self.mode.first_try(request);
        ResponseFuture::waiting(Retry::new(tokens, service, head, body), request)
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
    type Future = ResponseFuture<S, S::Future, M::Body, S::Response, M>;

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
            if let Err(error) = make_absolute(&mut request, tokens.scope().base()) {
                return ResponseFuture::failed(error);
            }
        }

        // A request to another origin or to an excluded path must not see the token.
        let header = tokens.scope().header(request.uri().path());
        if header.is_none() || !tokens.scope().covers_uri(request.uri()) {
            // Its result is not looked at, so its try stays counted.
            request.extensions().get().map(Delivery::count_try);
            let request = request.map(|body| self.mode.pass_through(body));
            return ResponseFuture::passed_through(self.inner.call(request));
        }

        let Some(authorization) = tokens.try_authorize() else {
            return self.call_without_token(tokens, request);
        };
        // The head is saved before the token is added, because a retry gets another token.
        let head = SavedHead::of(&request);
        let attempt = match authorization.attach(header, request.headers_mut()) {
            Ok(attempt) => attempt,
            Err(error) => return ResponseFuture::failed(error),
        };
        let service = self.inner.clone();
        let watched = WatchedTry::start(&mut request);
        let (request, body) = self.mode.first_try(request);
        let response = self.inner.call(request);
        ResponseFuture::sent(Retry::new(tokens, service, head, body), response, attempt, watched)
    }
}

/// Points a request whose URI is only a path at `origin`.
fn make_absolute<B>(request: &mut Request<B>, origin: &Origin) -> Result<(), Error> {
    let unusable = || Error::config("the request", "has a URI that is neither absolute nor a path");
    if !request.uri().path().starts_with('/') {
        return Err(unusable());
    }
    let mut uri = mem::take(request.uri_mut()).into_parts();
    uri.scheme = Some(origin.scheme());
    uri.authority = Some(origin.authority().clone());
    *request.uri_mut() = Uri::from_parts(uri).map_err(|_| unusable())?;
    // If a server received this request and is forwarding it, `Host` still names that server.
    if let Some(host) = request.headers_mut().get_mut(HOST) {
        *host = origin.host_header().clone();
    }
    Ok(())
}
