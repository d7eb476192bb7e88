//! Decides what becomes of a request: an answer of the gateway's own, or a trip to Clear.

use std::sync::Arc;

use arc_swap::ArcSwap;
use clear_auth::Error;
use http::{HeaderMap, HeaderValue, Method, Request, StatusCode};
use serde_json::json;

use super::{forward::Forwarder, headers};
use crate::failure::Failure;
use crate::serve::{
    observe::{
        access::{AccessLog, Style},
        log::Log,
        monitoring::{Audience, Monitoring, Page},
    },
    reply::{Answer, Outcome, Refusal},
    server::connection::{Exchange, Handler, Upload},
    workspaces::{Access, KeyTable, Session},
};

/// Answers on the main address.
pub struct Gateway {
    pub routes: Arc<ArcSwap<KeyTable>>,
    pub monitoring: Monitoring,
    access: Arc<AccessLog>,
    upstream_timeout: std::time::Duration,
}

/// Answers on `--monitor-listen`, where nothing is forwarded and no key is given out.
pub struct Monitor(pub Arc<Gateway>);

impl Gateway {
    /// It has no routes until a [`Reloader`](super::reload::Reloader) gives it some.
    pub fn new(
        log: Log,
        style: Style,
        upstream_timeout: std::time::Duration,
    ) -> Result<Self, Failure> {
        // First, so that every metric finds the recorder.
        let monitoring = Monitoring::install()?;
        let routes = Arc::<ArcSwap<KeyTable>>::default();
        let for_log = routes.clone();
        let access = AccessLog::new(log, style, move |text| for_log.load().has_credential_in(text));
        Ok(Self { upstream_timeout, routes, monitoring, access })
    }

    /// The token endpoint: gives a key to a program that shows the secret, or a key in its place.
    async fn issue_key(
        &self,
        request: &Request<Upload>,
        exchange: &mut Exchange,
    ) -> Result<Answer, Refusal> {
        let (session, key) = {
            let shown = request.headers().get(headers::SECRET).filter(|it| !it.is_empty());
            let shown = shown.ok_or(Refusal::SecretMissing)?.as_bytes();
            let routes = self.routes.load();
            let route = routes.for_secret(shown).or_else(|| routes.for_key(shown));
            // Answer with the route's key and not with the header's value, which may be the secret.
            let admitted = route.and_then(|it| {
                Some((admit(it, exchange)?, String::from_utf8_lossy(it.key()).into_owned()))
            });
            admitted.ok_or(Refusal::SecretRejected)?
        };
        if request.method() != Method::GET {
            return Err(Refusal::Method { allowed: "GET" });
        }
        if let Err(error) = session.require_token().await {
            return Ok(as_clear_answered(error));
        }
        let grant = json!({ "access_token": &*key, "valid_till": null });
        Ok(Answer::json(Outcome::KeyIssued, StatusCode::OK, &grant))
    }

    async fn monitor(&self, page: Page, headers: &HeaderMap) -> Answer {
        let routes = self.routes.load_full();
        let own = route_by_key(&routes, headers).map(|(route, _)| route);
        let own = own.filter(|route| route.session().is_some());
        self.monitoring.answer(page, &routes, Audience::Program(own.map(|it| &*it.workspace))).await
    }
}

impl Handler for Gateway {
    fn access_log(&self) -> &Arc<AccessLog> {
        &self.access
    }

    async fn answer(
        &self,
        request: &mut Request<Upload>,
        exchange: &mut Exchange,
    ) -> Result<Answer, Refusal> {
        // Even over the limit, or a busy gateway would be restarted as dead. The rare paths are
        // boxed, so that every connection does not pay for the size of their futures.
        if let Some(page) = Page::of(request) {
            return Ok(Box::pin(self.monitor(page, request.headers())).await);
        }
        if exchange.over_limit {
            return Err(Refusal::TooManyConnections);
        }
        // The answer to TRACE is the request as Clear got it, token and all.
        let method = request.method();
        if method == Method::CONNECT || method.as_str().eq_ignore_ascii_case("TRACE") {
            return Err(Refusal::Method {
                allowed: "GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS",
            });
        }
        let routes = self.routes.load();
        if routes.token_paths.contains(request.uri().path()) {
            drop(routes);
            return Box::pin(self.issue_key(request, exchange)).await;
        }
        // The key is cloned from the request's header. Cloning `route.key` would cost a CPU cache miss.
        let admitted = route_by_key(&routes, request.headers())
            .and_then(|(route, key)| Some((admit(route, exchange)?, key.clone())));
        // A slow request must not keep the routes alive, and with them every workspace that a reload removes.
        drop(routes);
        let (session, key) = admitted.ok_or(Refusal::NoKey)?;
        let answer = Forwarder { session: &session, upstream_timeout: self.upstream_timeout }
            .forward(request, exchange.is_tls, &key)
            .await;
        session.note_outcome(matches!(answer, Err(Refusal::NoToken(_))));
        answer
    }
}

impl Handler for Monitor {
    fn access_log(&self) -> &Arc<AccessLog> {
        &self.0.access
    }

    async fn answer(
        &self,
        request: &mut Request<Upload>,
        _: &mut Exchange,
    ) -> Result<Answer, Refusal> {
        let Some(page) = Page::of(request) else {
            let text = "this address serves /-/live, /-/ready, /-/status and /-/metrics\n";
            let status = StatusCode::NOT_FOUND;
            return Ok(Answer::own(Outcome::Monitoring, status, "text/plain", text.to_owned()));
        };
        Ok(self.0.monitoring.answer(page, &self.0.routes.load_full(), Audience::Operator).await)
    }
}

/// Gives the route, and the key that led to it. The key may come in either token header, or in the
/// secret's. A request with keys of two workspaces is refused, because it could be meant for either.
fn route_by_key<'a>(
    routes: &'a KeyTable,
    headers: &'a HeaderMap,
) -> Option<(&'a Access, &'a HeaderValue)> {
    let mut found = headers::credentials(headers)
        .filter_map(|key| Some((routes.for_key(key.as_bytes())?, key)));
    let (route, key) = found.next()?;
    found.all(|(other, _)| Arc::ptr_eq(&other.workspace, &route.workspace)).then_some((route, key))
}

/// Names the caller in the log, and gives the session that serves it.
fn admit(route: &Access, exchange: &mut Exchange) -> Option<Arc<Session>> {
    let session = route.session()?.clone();
    if route.caller.is_named {
        exchange.identify(&route.caller);
    }
    Some(session)
}

/// For a token request that fails: the status and error codes that Clear gave the gateway, which a
/// program would have seen itself. A failure with no such reply is the gateway's usual 503.
fn as_clear_answered(error: Error) -> Answer {
    let status = error.status().filter(|it| it.is_client_error() || it.is_server_error());
    let errors = (!error.details().is_empty()).then(|| json!({ "errors": error.details() }));
    let mut answer = Answer::from(Refusal::NoToken(error));
    if let Some(status) = status {
        if let Some(errors) = errors {
            *answer.response.body_mut() =
                Answer::json(answer.outcome, status, &errors).response.into_body();
        }
        *answer.response.status_mut() = status;
    }
    answer
}
