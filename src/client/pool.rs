//! hyper's connection pool, with errors that say where they happened.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use futures_util::FutureExt;
use http::{Request, Response, Uri};
use hyper_util::{
    client::legacy,
    rt::{TokioExecutor, TokioTimer},
};
use tower::{BoxError, Service};

use super::{ResponseBody, url::Host};
use crate::{
    layer::replay::ReplayBody,
    net::{self, Connector},
};

/// Load balancers commonly close a connection after 60 s, and a request that meets that is lost.
const IDLE_TIMEOUT: Duration = Duration::from_secs(50);

/// Behind an `Arc`, because the layer clones it for every request.
#[derive(Clone)]
pub(super) struct Pool(Arc<(legacy::Client<Connector, ReplayBody>, Connector)>);

/// Where a request went.
pub(super) struct Peer {
    uri: Uri,
    connector: Connector,
}

pub(super) struct Sending {
    response: legacy::ResponseFuture,
    /// `None` once the response has come.
    peer: Option<Peer>,
}

impl Pool {
    pub fn new(connector: Connector) -> Self {
        let hyper = legacy::Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(IDLE_TIMEOUT)
            // For the usual small request, a copy and a plain send cost less than a vectored write.
            .http1_writev(false)
            .build(connector.clone());
        Self(Arc::new((hyper, connector)))
    }
}

impl Service<Request<ReplayBody>> for Pool {
    type Response = Response<ResponseBody>;
    type Error = BoxError;
    type Future = Sending;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<ReplayBody>) -> Sending {
        let (hyper, connector) = &*self.0;
        let peer = Peer { uri: request.uri().clone(), connector: connector.clone() };
        Sending { response: hyper.request(request), peer: Some(peer) }
    }
}

impl Future for Sending {
    type Output = Result<Response<ResponseBody>, BoxError>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let response = ready!(self.response.poll_unpin(cx));
        let peer =
            self.peer.take().ok_or("the response future was polled after it had finished")?;
        Poll::Ready(match response {
            Ok(response) => Ok(response.map(|body| ResponseBody::new(body, peer))),
            // The connector's own error names any proxy.
            Err(error) if error.is_connect() => {
                Err(net::describe(format!("could not connect to {}", peer.host()), error).into())
            }
            Err(error) => Err(peer.failed("got no response from", error)),
        })
    }
}

impl Peer {
    /// `what` is followed by the host. The path and query are left out, as they may be signed.
    pub fn failed(&self, what: &str, cause: impl Into<BoxError>) -> BoxError {
        let what = format!("{what} {}{}", self.host(), self.connector.via(&self.uri));
        net::describe(what, cause).into()
    }

    fn host(&self) -> String {
        self.uri.authority().map(|it| Host(it.clone()).to_string()).unwrap_or_default()
    }
}
