//! The fake's connections and guarded routes.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use bytes::Bytes;
use http::{Method, Request, Response, StatusCode};
use http_body_util::{BodyExt, Full};
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use tokio::{net::TcpListener, task::JoinSet};
use tower::BoxError;

use super::{
    Counts,
    issuer::{Issuer, error},
};
use crate::util::sync::lock;

type Handler = Arc<dyn Fn(Request<Bytes>) -> Response<Bytes> + Send + Sync>;

pub(super) struct State {
    pub issuer: Issuer,
    pub routes: Vec<Route>,
    pub counts: Counts,
}

pub(super) struct Route {
    pub method: Method,
    pub path: String,
    pub handler: Handler,
}

impl State {
    pub fn new(issuer: Issuer) -> Self {
        Self { issuer, routes: Vec::new(), counts: Counts::default() }
    }

    /// The handler for a request, or the status that it gets instead.
    fn admit<B>(&mut self, request: &Request<B>) -> Result<Handler, StatusCode> {
        let path = request.uri().path();
        let is_gls = path.starts_with("/one-integration/");
        let header = if is_gls { "x-clear-auth-token" } else { "x-cleartax-auth-token" };
        let sent = request.headers().get(header);
        if sent.zip(self.issuer.live_token()).is_none_or(|(sent, live)| sent != live) {
            self.counts.refused += 1;
            return Err(StatusCode::UNAUTHORIZED);
        }
        self.counts.accepted += 1;
        let route = self.routes.iter().rfind(|route| {
            let prefix = route.path.strip_suffix('*');
            route.method == request.method()
                && prefix.map_or(path == route.path, |prefix| path.starts_with(prefix))
        });
        route.map(|it| it.handler.clone()).ok_or(StatusCode::NOT_FOUND)
    }
}

pub(super) async fn serve(listener: TcpListener, state: Arc<Mutex<State>>) {
    // Dropped with this task, which ends every connection.
    let mut connections = JoinSet::new();
    loop {
        while connections.try_join_next().is_some() {}
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(10)).await;
            continue;
        };
        let _ = stream.set_nodelay(true);
        let state = state.clone();
        let service = service_fn(move |request| respond(state.clone(), request));
        connections.spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
    }
}

async fn respond(
    state: Arc<Mutex<State>>,
    request: Request<Incoming>,
) -> Result<Response<Full<Bytes>>, BoxError> {
    if request.method() == Method::GET && request.uri().path() == "/integration/v1/authz/token" {
        let answer = {
            let State { issuer, counts, .. } = &mut *lock(&state);
            issuer.answer(request.headers(), counts)
        };
        if !answer.delay.is_zero() {
            tokio::time::sleep(answer.delay).await;
        }
        return Ok(answer.response.ok_or("the reply is lost")?.map(Full::new));
    }

    let admitted = lock(&state).admit(&request);
    // Read even when refused, since closing on unread bytes could reset the connection.
    let (head, body) = request.into_parts();
    let request = Request::from_parts(head, body.collect().await?.to_bytes());
    let response = match admitted {
        Ok(handler) => handler(request),
        Err(status) => error(status, None, status.canonical_reason().unwrap_or_default()),
    };
    Ok(response.map(Full::new))
}
