//! The service under the ready client's layer: sends one try of a request over a pooled connection.
//!
//! A server may close an idle connection just as a request is written to it. Nobody can then tell
//! whether the request was processed, so only one that changes nothing is sent again (RFC 9112,
//! section 9.3.1).

use std::{
    mem,
    task::{Context, Poll},
};

use futures_util::future::BoxFuture;
use http::{
    Method, Request, Response, Version,
    header::{CONTENT_LENGTH, HOST, TRANSFER_ENCODING},
};
use http_body::Body;
use hyper::body::Incoming;
use tower::{BoxError, Service};

use super::{
    body::ResponseBody,
    checkout::Checkout,
    connection::{Connection, SendError},
    pool::{ConnectionPool, Peer},
};
use crate::{
    api::endpoint::SECRET_HEADER,
    error::Error,
    layer::{CountedTry, Delivery, SavedHead, replay::ReplayBody},
    manager::TokenManager,
    net::{self, Connector},
};

const NO_RESPONSE: &str = "got no response from";

/// Sends the tries of one call.
#[derive(Clone, Copy)]
pub(super) struct Sender<'a> {
    pub tokens: &'a TokenManager,
    pub connector: &'a Connector,
    pub pool: &'a ConnectionPool,
    pub delivery: Option<&'a Delivery>,
}

/// A response, and its try in the request's [`Delivery`].
type Answered = (Response<Incoming>, Option<CountedTry>);

impl Sender<'_> {
    async fn send(
        self,
        mut request: Request<ReplayBody>,
    ) -> Result<Response<ResponseBody>, BoxError> {
        let peer = self.pool.peer(self.connector, request.uri())?;
        let scope = self.tokens.scope();
        let token_header = scope.header(request.uri().path());
        let token = token_header.and_then(|name| request.headers().get(name).cloned());
        let has_our_token = token.is_some() && scope.covers_uri(request.uri());
        let has_body = !request.body().is_end_stream();
        // A token request is a GET, but sending it twice would revoke a token and spend quota.
        let is_safe = request.method().is_safe() && !request.headers().contains_key(SECRET_HEADER);
        // No copy of a body is kept here, so a GET with one avoids the race on a new connection.
        let connection = if is_safe && has_body { None } else { peer.take_idle() };
        let copy = (is_safe && connection.is_some()).then(|| SavedHead::of(&request));
        make_http1(&mut request, &peer)?;

        let mut checkout = Checkout::new(peer, connection);
        // The rare steps are boxed, so that every request's future need not have room for them.
        let (response, counted) = match &mut checkout.connection {
            None => Box::pin(self.send_on_new(&mut checkout, request)).await?,
            Some(kept) => match self.exchange(kept, request).await {
                Ok(answered) => answered,
                Err(error) => Box::pin(self.send_again(&mut checkout, error, copy)).await?,
            },
        };
        if has_our_token && self.tokens.is_refusal(response.status()) {
            counted.into_iter().for_each(CountedTry::had_no_effect);
        }
        checkout.answered(&response, has_body);
        Ok(response.map(|body| ResponseBody::new(body, checkout, token)))
    }

    /// Every request leaves through here, so this is where the [`Delivery`] counts it.
    async fn exchange(
        self,
        connection: &mut Connection,
        request: Request<ReplayBody>,
    ) -> Result<Answered, Box<SendError>> {
        let counted = self.delivery.map(Delivery::count_try);
        match connection.send(request).await {
            Ok(response) => Ok((response, counted)),
            Err(error) => {
                if error.message().is_some() {
                    counted.into_iter().for_each(CountedTry::had_no_effect);
                }
                Err(Box::new(error))
            }
        }
    }

    async fn send_on_new(
        self,
        checkout: &mut Checkout,
        request: Request<ReplayBody>,
    ) -> Result<Answered, BoxError> {
        self.pool.start_sweeper();
        let peer = &checkout.peer;
        let cause = match peer.connect().await {
            Ok(new) => match self.exchange(checkout.connection.insert(new), request).await {
                Ok(answered) => return Ok(answered),
                Err(unsent) if unsent.message().is_some() => unsent.into_error().into(),
                Err(error) => return Err(peer.failed(NO_RESPONSE, error.into_error())),
            },
            Err(error) => error,
        };
        // The connector's own error names any proxy.
        let cause = net::as_connect_error(cause).await;
        Err(net::describe(format!("could not connect to {peer}"), cause).into())
    }

    /// A kept connection has failed. Tries a new one, if nothing was sent or there is a `copy` to send.
    async fn send_again(
        self,
        checkout: &mut Checkout,
        mut error: Box<SendError>,
        copy: Option<SavedHead>,
    ) -> Result<Answered, BoxError> {
        if let Some(unsent) = error.take_message() {
            return self.send_on_new(checkout, unsent).await;
        }
        let error = error.into_error();
        if let Some(Ok(copy)) = copy.filter(|_| !error.is_parse()).map(|head| head.restore()) {
            let mut request = copy.map(|()| ReplayBody::default());
            make_http1(&mut request, &checkout.peer)?;
            // The first error stands if the second try fails too. It would be wrong to report a failure
            // to connect, which tells the caller that nothing was sent.
            if let Ok(answered) = self.send_on_new(checkout, request).await {
                return Ok(answered);
            }
        }
        Err(checkout.peer.failed(NO_RESPONSE, error))
    }
}

/// A call goes through the same proxy, and trusts the same roots, as its manager's token requests.
pub(super) fn connector_of(tokens: &TokenManager) -> Result<&Connector, Error> {
    tokens.config().endpoint.transport.connector().ok_or_else(|| {
        let advice = "needs the built-in transport; put `ClearAuthLayer` on your own client";
        Error::config("the ready client", advice)
    })
}

/// Makes the changes that HTTP/1 needs, and that hyper leaves to its caller.
fn make_http1(request: &mut Request<ReplayBody>, peer: &Peer) -> Result<(), BoxError> {
    request.headers_mut().try_entry(HOST)?.or_try_insert_with(|| peer.host.clone())?;
    let uri = mem::take(request.uri_mut()).into_parts();
    *request.uri_mut() = match uri.authority {
        Some(authority) if request.method() == Method::CONNECT => authority.into(),
        _ => uri.path_and_query.map(Into::into).unwrap_or_default(),
    };

    // A request that a server passes on may still be marked as HTTP/2, which hyper would refuse. And
    // HTTP/1.0 has no chunks, so hyper would leave out a body of unknown length.
    if request.version() != Version::HTTP_10 || request.body().size_hint().exact().is_none() {
        *request.version_mut() = Version::HTTP_11;
    }

    // hyper gives an empty body no length, and some servers answer such a write with 411.
    let expects_body = matches!(*request.method(), Method::POST | Method::PUT | Method::PATCH);
    if expects_body && request.body().is_end_stream() {
        request.headers_mut().remove(TRANSFER_ENCODING);
        request.headers_mut().try_entry(CONTENT_LENGTH)?.or_try_insert(0.into())?;
    }
    Ok(())
}

impl<'a> Service<Request<ReplayBody>> for Sender<'a> {
    type Response = Response<ResponseBody>;
    type Error = BoxError;
    type Future = BoxFuture<'a, Result<Self::Response, BoxError>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<ReplayBody>) -> Self::Future {
        Box::pin(self.send(request))
    }
}
