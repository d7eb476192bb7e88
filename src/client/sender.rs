//! The service under the ready client's layer: sends one try of a request over a pooled connection.
//!
//! A server may close an idle connection just as a request is written to it. Nobody can then tell
//! whether the request was processed, so only one that changes nothing is sent again (RFC 9112,
//! section 9.3.1).

use std::{
    mem,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use futures_util::{
    FutureExt,
    future::{BoxFuture, ready},
};
use http::{Extensions, HeaderValue, Method, Request, Response, header::HOST};
use http_body::Body;
use hyper::body::Incoming;
use tower::{BoxError, Service};

use super::{
    Client, ConnectionPool, ResponseBody,
    connection::{Connection, SendError},
    find_header,
    pool::{self, Peer},
};
use crate::{
    api::endpoint::SECRET_HEADER,
    layer::{SavedHead, replay::ReplayBody},
    net,
};

const NO_RESPONSE: &str = "got no response from";

/// Sends the tries of one call.
#[derive(Clone, Copy)]
pub(super) struct Sender<'a> {
    pub client: &'a Client,
    /// The request's extensions, which only hyper reads. They wait here and are copied into each try as
    /// it leaves. On the request, both the layer and this module would copy them for a retry that
    /// seldom comes, and a proxy's requests all have one: the spelling of their header names.
    pub extensions: &'a Extensions,
}

/// A connection that one request is using. Dropping this gives it back to the pool, or closes it.
pub(super) struct Checkout {
    pub peer: Arc<Peer>,
    connection: Option<Connection>,
    /// `None` until there is a response. hyper cannot reuse the connection of a cancelled request.
    idle_limit: Option<Duration>,
    /// Whether the server refused a request that has a body, and so may never read the rest.
    upload_refused: bool,
}

type Sending<'a> = BoxFuture<'a, Result<Response<ResponseBody>, BoxError>>;

impl<'a> Sender<'a> {
    /// Hands the request to hyper before it returns, if a connection is idle. The future then need not
    /// have room for a request.
    fn send(self, mut request: Request<ReplayBody>) -> Result<Sending<'a>, BoxError> {
        let Client { tokens, connector, pool, .. } = self.client;
        let peer = pool.peer(connector, request.uri())?;
        let token_header = tokens.scope().header(request.uri().path());
        let token = token_header.and_then(|name| find_header(request.headers(), &name).cloned());
        let has_body = !request.body().is_end_stream();
        // A token request is a GET, but sending it twice would revoke a token and spend quota.
        let is_safe =
            request.method().is_safe() && find_header(request.headers(), &SECRET_HEADER).is_none();
        // No copy of a body is kept here, so a GET with one avoids the race on a new connection.
        let connection = if is_safe && has_body { None } else { peer.take_idle() };
        let copy = (is_safe && connection.is_some()).then(|| SavedHead::of(&request));
        self.address(&mut request, &peer)?;

        let mut checkout = Checkout { peer, connection, idle_limit: None, upload_refused: false };
        let Some(connection) = &mut checkout.connection else {
            return Ok(Box::pin(async move {
                let response = checkout.send_on_new(pool, request).await?;
                Ok(checkout.answered(response, has_body, token))
            }));
        };
        let response = connection.send(request).map(|result| result.map_err(Box::new));
        Ok(Box::pin(async move {
            let response = match response.await {
                Ok(response) => response,
                Err(error) => Box::pin(self.send_again(&mut checkout, error, copy)).await?,
            };
            Ok(checkout.answered(response, has_body, token))
        }))
    }

    /// A kept connection has failed. Tries a new one, if nothing was sent or there is a `copy` to send.
    async fn send_again(
        self,
        checkout: &mut Checkout,
        mut error: Box<SendError>,
        copy: Option<SavedHead>,
    ) -> Result<Response<Incoming>, BoxError> {
        if let Some(unsent) = error.take_message() {
            return checkout.send_on_new(&self.client.pool, unsent).await;
        }
        let error = error.into_error();
        if let Some(Ok(copy)) = copy.filter(|_| !error.is_parse()).map(|head| head.restore()) {
            let mut request = copy.map(|()| ReplayBody::default());
            self.address(&mut request, &checkout.peer)?;
            // The first error stands if the second try fails too. It would be wrong to report a failure
            // to connect, which tells the caller that nothing was sent.
            if let Ok(response) = checkout.send_on_new(&self.client.pool, request).await {
                return Ok(response);
            }
        }
        Err(checkout.peer.failed(NO_RESPONSE, error))
    }

    /// Moves the host from the URI to the `Host` header, as HTTP/1.1 wants it, and adds the extensions.
    fn address(self, request: &mut Request<ReplayBody>, peer: &Peer) -> Result<(), BoxError> {
        if find_header(request.headers(), &HOST).is_none() {
            request.headers_mut().try_insert(HOST, peer.host.clone())?;
        }
        let uri = mem::take(request.uri_mut()).into_parts();
        *request.uri_mut() = match uri.authority {
            Some(authority) if request.method() == Method::CONNECT => authority.into(),
            _ => uri.path_and_query.map(Into::into).unwrap_or_default(),
        };
        request.extensions_mut().clone_from(self.extensions);
        Ok(())
    }
}

impl Checkout {
    async fn send_on_new(
        &mut self,
        pool: &ConnectionPool,
        request: Request<ReplayBody>,
    ) -> Result<Response<Incoming>, BoxError> {
        pool.start_sweeper();
        let cause = match self.peer.connect().await {
            Ok(connection) => match self.connection.insert(connection).send(request).await {
                Ok(response) => return Ok(response),
                Err(mut error) => match error.take_message() {
                    None => return Err(self.peer.failed(NO_RESPONSE, error.into_error())),
                    Some(_unsent) => error.into_error().into(),
                },
            },
            Err(error) => error,
        };
        // The connector's own error names any proxy.
        let cause = net::as_connect_error(cause).await;
        Err(net::describe(format!("could not connect to {}", self.peer), cause).into())
    }

    /// Puts this checkout into the response's body, which keeps the connection until it has been read.
    /// `token` is the one that the request had.
    fn answered(
        mut self,
        response: Response<Incoming>,
        has_body: bool,
        token: Option<HeaderValue>,
    ) -> Response<ResponseBody> {
        self.idle_limit = Some(pool::idle_limit(response.headers()));
        self.upload_refused = has_body && response.status().as_u16() >= 400;
        // A small response has arrived whole by now, whether or not the caller ever reads it.
        if self.connection.as_ref().is_some_and(Connection::is_ready) {
            self.release();
        }
        response.map(|body| ResponseBody::new(body, self, token))
    }

    /// Ends this request's use of the connection.
    pub fn release(&mut self) {
        let Some(connection) = self.connection.take() else { return };
        match self.idle_limit {
            Some(limit) if connection.is_ready() || !self.upload_refused => {
                self.peer.put_back(connection, limit);
            }
            _ => connection.abort(),
        }
    }
}

impl Drop for Checkout {
    fn drop(&mut self) {
        self.release();
    }
}

impl<'a> Service<Request<ReplayBody>> for Sender<'a> {
    type Response = Response<ResponseBody>;
    type Error = BoxError;
    type Future = Sending<'a>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<ReplayBody>) -> Self::Future {
        self.send(request).unwrap_or_else(|error| ready(Err(error)).boxed())
    }
}
