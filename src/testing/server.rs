//! The fake's HTTP server.
//!
//! A token request goes to the [`Issuer`]. Any other request gets 401 unless it has the current token,
//! and then goes to the route that the test has added for it.

use std::{
    collections::VecDeque,
    sync::{Arc, Mutex},
    time::Duration,
};

use bytes::Bytes;
use http::{Method, Request, Response, StatusCode, header::EXPECT};
use http_body_util::{BodyExt, Full};
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use serde_json::json;
use tokio::{net::TcpListener, task::JoinSet};
use tower::BoxError;

use super::{
    Counts,
    issuer::{Answer, Fault, Issuer, error, json_response},
};
use crate::util::sync::lock;

const TOKEN_PATH: &str = "/integration/v1/authz/token";
const GLS_PREFIXES: [&str; 2] = ["/one-integration/", "/api/one-integration/"];

type Handler = Arc<dyn Fn(Request<Bytes>) -> Response<Bytes> + Send + Sync>;

pub(super) struct State {
    pub issuer: Issuer,
    pub routes: Vec<Route>,
    /// Faults for the next business requests that have a current token, one each.
    pub call_faults: VecDeque<Fault>,
    pub counts: Counts,
    /// See `FakeClear::standalone`.
    pub standalone: bool,
}

pub(super) struct Route {
    pub method: Method,
    pub path: String,
    pub handler: Handler,
}

/// In a business request's extensions, the secret whose token it has.
#[derive(Clone)]
pub(super) struct CallersSecret(pub String);

/// What becomes of a business request that has a current token.
struct Admitted {
    handler: Option<Handler>,
    fault: Option<Fault>,
}

impl State {
    pub fn new(issuer: Issuer) -> Self {
        Self {
            issuer,
            routes: Vec::new(),
            call_faults: VecDeque::new(),
            counts: Counts::default(),
            standalone: false,
        }
    }

    fn is_token_request<B>(&self, request: &Request<B>) -> bool {
        let prefix = request.uri().path().strip_suffix(TOKEN_PATH);
        request.method() == Method::GET
            && prefix.is_some_and(|prefix| prefix.is_empty() || self.standalone)
    }

    /// Answers the paths through which a script drives a standalone fake.
    fn control<B>(&mut self, request: &Request<B>) -> Option<Response<Bytes>> {
        let body = match (request.method().as_str(), request.uri().path()) {
            _ if !self.standalone => return None,
            ("POST", "/-/revoke") => {
                self.issuer.revoke();
                json!({ "revoked": true })
            }
            ("GET", "/-/counts") => json!({
                "token_requests": self.counts.token_requests,
                "tokens_issued": self.counts.tokens_issued,
                "accepted": self.counts.accepted,
                "refused": self.counts.refused,
            }),
            (_, "/-/revoke" | "/-/counts") => return Some(failure(StatusCode::METHOD_NOT_ALLOWED)),
            _ => return None,
        };
        Some(json_response(StatusCode::OK, &body))
    }

    /// Checks and counts a business request, and finds its route. `None` if it is refused.
    fn admit<B>(&mut self, request: &mut Request<B>) -> Option<Admitted> {
        let path = request.uri().path();
        let is_gls = GLS_PREFIXES
            .iter()
            .any(|prefix| path.starts_with(prefix) || (self.standalone && path.contains(prefix)));
        let header = if is_gls { "x-clear-auth-token" } else { "x-cleartax-auth-token" };
        let sent = request.headers().get(header);
        let Some(caller) = self.issuer.accounts.iter().find(|account| {
            sent.zip(account.live_token()).is_some_and(|(sent, live)| sent == live)
        }) else {
            self.counts.refused += 1;
            return None;
        };
        self.counts.accepted += 1;
        let route = self.routes.iter().rfind(|route| {
            let prefix = route.path.strip_suffix('*');
            route.method == request.method()
                && prefix.map_or(path == route.path, |prefix| path.starts_with(prefix))
        });
        let handler = route.map(|route| route.handler.clone());
        request.extensions_mut().insert(CallersSecret(caller.secret.clone()));
        Some(Admitted { handler, fault: self.call_faults.pop_front() })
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
    let answer = if lock(&state).is_token_request(&request) {
        let State { issuer, counts, .. } = &mut *lock(&state);
        issuer.answer(request.headers(), counts)
    } else {
        answer_call(&state, request).await?
    };
    if !answer.delay.is_zero() {
        tokio::time::sleep(answer.delay).await;
    }
    Ok(answer.response.ok_or("the reply is lost")?.map(Full::new))
}

async fn answer_call(
    state: &Mutex<State>,
    mut request: Request<Incoming>,
) -> hyper::Result<Answer> {
    if let Some(response) = lock(state).control(&request) {
        return Ok(Answer::with(None, || response));
    }
    let admitted = lock(state).admit(&mut request);
    let (head, body) = request.into_parts();
    let Some(Admitted { handler, fault }) = admitted else {
        // Closing with unread data resets the connection, and the client could lose the 401. So the
        // body is read first, unless the client waits for `100 Continue` before sending it.
        if !head.headers.contains_key(EXPECT) {
            discard(body).await?;
        }
        return Ok(Answer::with(None, || failure(StatusCode::UNAUTHORIZED)));
    };
    if let Some(handler) = handler {
        let request = Request::from_parts(head, body.collect().await?.to_bytes());
        return Ok(Answer::with(fault, || handler(request)));
    }

    let received = discard(body).await?;
    let response = if lock(state).standalone {
        let (method, path) = (head.method.as_str(), head.uri.path());
        let summary = json!({ "method": method, "path": path, "body_bytes": received });
        json_response(StatusCode::OK, &summary)
    } else {
        failure(StatusCode::NOT_FOUND)
    };
    Ok(Answer::with(fault, || response))
}

/// Reads a body of any size without holding it, and gives its length.
async fn discard(mut body: Incoming) -> hyper::Result<u64> {
    let mut length = 0;
    while let Some(frame) = body.frame().await {
        length += frame?.data_ref().map_or(0, |data| data.len() as u64);
    }
    Ok(length)
}

fn failure(status: StatusCode) -> Response<Bytes> {
    error(status, None, status.canonical_reason().unwrap_or_default())
}
