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

use futures_util::future::BoxFuture;
use http::{Extensions, Method, Request, Response, header::HOST};
use http_body::Body;
use hyper::body::Incoming;
use tower::{BoxError, Service};

use super::{
    ConnectionPool, ResponseBody, Shared,
    connection::Connection,
    pool::{self, Peer},
};
use crate::{api::endpoint::SECRET_HEADER, layer::replay::ReplayBody, net};

const NO_RESPONSE: &str = "got no response from";

/// Sends the tries of one call.
#[derive(Clone)]
pub(super) struct Sender {
    client: Arc<Shared>,
    /// The request's extensions, which only hyper reads. They wait here and are copied into each try as
    /// it leaves. On the request, both the layer and this module would copy them for a retry that
    /// seldom comes, and a proxy's requests all have one: the spelling of their header names.
    extensions: Arc<Extensions>,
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

impl Sender {
    pub fn new(client: Arc<Shared>, extensions: Extensions) -> Self {
        Self { client, extensions: Arc::new(extensions) }
    }

    async fn send(
        self,
        mut request: Request<ReplayBody>,
    ) -> Result<Response<ResponseBody>, BoxError> {
        let Shared { tokens, connector, pool, .. } = &*self.client;
        let peer = pool.peer(connector, request.uri())?;
        let token_header = tokens.scope().header(request.uri().path());
        let token = token_header.and_then(|name| request.headers().get(name).cloned());
        address(&mut request, &peer)?;
        request.extensions_mut().clone_from(&self.extensions);

        let has_body = !request.body().is_end_stream();
        // A token request is a GET, but sending it twice would revoke a token and spend quota.
        let is_safe = request.method().is_safe() && !request.headers().contains_key(SECRET_HEADER);
        let mut checkout =
            Checkout { peer, connection: None, idle_limit: None, upload_refused: false };
        // No copy of a body is kept here, so a GET with one avoids the race on a new connection.
        let idle = if is_safe && has_body { None } else { checkout.peer.take_idle() };

        // Opening a connection is boxed, so that the usual request does not pay for its size.
        let response = match idle {
            None => Box::pin(checkout.send_on_new(pool, request)).await?,
            Some(connection) => {
                let copy = is_safe.then(|| copy_head(&request));
                let result = checkout.connection.insert(connection).send(request).await;
                match result.map_err(|mut error| (error.take_message(), copy, error.into_error())) {
                    Ok(response) => response,
                    Err((Some(unsent), ..)) => Box::pin(checkout.send_on_new(pool, unsent)).await?,
                    // The first error stands if the second try fails too. It would be wrong to
                    // report a failure to connect, which tells the caller that nothing was sent.
                    Err((_, Some(mut copy), error)) if !error.is_parse() => {
                        copy.extensions_mut().clone_from(&self.extensions);
                        let second = Box::pin(checkout.send_on_new(pool, copy)).await;
                        second.map_err(|_| checkout.peer.failed(NO_RESPONSE, error))?
                    }
                    Err((.., error)) => return Err(checkout.peer.failed(NO_RESPONSE, error)),
                }
            }
        };

        checkout.idle_limit = Some(pool::idle_limit(response.headers()));
        checkout.upload_refused = has_body && response.status().as_u16() >= 400;
        // A small response has arrived whole by now, whether or not the caller ever reads it.
        if checkout.connection.as_ref().is_some_and(Connection::is_ready) {
            checkout.release();
        }
        Ok(response.map(|body| ResponseBody::new(body, checkout, token)))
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

/// Moves the host from the URI to the `Host` header, as HTTP/1.1 wants it.
fn address(request: &mut Request<ReplayBody>, peer: &Peer) -> Result<(), BoxError> {
    request.headers_mut().try_entry(HOST)?.or_try_insert_with(|| peer.host.clone())?;
    let uri = mem::take(request.uri_mut()).into_parts();
    *request.uri_mut() = match uri.authority {
        Some(authority) if request.method() == Method::CONNECT => authority.into(),
        _ => uri.path_and_query.map(Into::into).unwrap_or_default(),
    };
    Ok(())
}

/// Leaves out the extensions.
fn copy_head(request: &Request<ReplayBody>) -> Request<ReplayBody> {
    let mut copy = Request::new(ReplayBody::default());
    *copy.method_mut() = request.method().clone();
    *copy.uri_mut() = request.uri().clone();
    *copy.version_mut() = request.version();
    *copy.headers_mut() = request.headers().clone();
    copy
}

impl Service<Request<ReplayBody>> for Sender {
    type Response = Response<ResponseBody>;
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<Self::Response, BoxError>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<ReplayBody>) -> Self::Future {
        Box::pin(self.clone().send(request))
    }
}
