//! Decides what becomes of a request: an answer of the gateway's own, or a trip to Clear.

use std::sync::Arc;

use clear_auth::TokenManager;
use http::{HeaderMap, Method, Request, StatusCode};
use hyper::body::Incoming;
use serde_json::json;

use super::{
    Options,
    access::{AccessLog, Style},
    connection::{Exchange, Handler},
    forward::{Forwarder, Upstream},
    headers,
    keys::Keys,
    log::Log,
    monitoring::Monitoring,
    reply::{Answer, Outcome, Refusal},
    token_path::TokenPath,
};
use crate::{failure::Failure, variables};

pub struct Gateway {
    keys: Arc<Keys>,
    access: Arc<AccessLog>,
    tokens: TokenManager,
    token_path: TokenPath,
    monitoring: Monitoring,
    forwarder: Forwarder,
}

impl Gateway {
    pub async fn new(tokens: TokenManager, options: &Options, log: Log) -> Result<Self, Failure> {
        // First, so that every metric finds the recorder.
        let monitoring = Monitoring::install(tokens.clone())?;
        let keys = Arc::new(Keys::from_env(tokens.base_url()).await?);
        let upstream = Upstream::new(options.client_timeout, options.upstream_timeout);
        Ok(Self {
            keys: keys.clone(),
            access: AccessLog::new(log, Style::default(), move |text| {
                keys.current().appear_in(text)
            }),
            token_path: TokenPath::new(variables::token_url().as_ref()),
            monitoring,
            forwarder: upstream.forwarder(tokens.clone(), variables::client_secret()?.is_some())?,
            tokens,
        })
    }

    pub async fn upkeep(&self) {
        self.monitoring.upkeep();
        self.keys.reload(&self.tokens).await;
    }
}

impl Handler for Gateway {
    fn access_log(&self) -> &Arc<AccessLog> {
        &self.access
    }

    async fn answer(
        &self,
        request: Request<Incoming>,
        exchange: &mut Exchange<'_>,
    ) -> Result<Answer, Refusal> {
        let (method, path) = (request.method(), request.uri().path());
        // Even over the limit, or a busy gateway would be restarted as dead.
        if let Some(answer) = self.monitoring.answer(method, path).await {
            return Ok(answer);
        }
        if exchange.over_limit {
            return Err(Refusal::TooManyConnections);
        }
        // The answer to TRACE is the request as Clear got it, token and all.
        if method == Method::CONNECT || method.as_str().eq_ignore_ascii_case("TRACE") {
            return Err(Refusal::Method {
                allowed: "GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS",
            });
        }
        if self.token_path.matches(path) {
            return self.issue_key(method, request.headers());
        }
        let keys = self.keys.current();
        if !headers::tokens(request.headers()).any(|sent| keys.is_key(sent.as_bytes())) {
            return Err(Refusal::NoKey);
        }
        self.forwarder.forward(request, exchange, keys.key()).await
    }
}

impl Gateway {
    fn issue_key(&self, method: &Method, headers: &HeaderMap) -> Result<Answer, Refusal> {
        let keys = self.keys.current();
        let sent = headers.get(headers::SECRET).filter(|it| !it.is_empty());
        if !keys.is_secret(sent.ok_or(Refusal::SecretMissing)?.as_bytes()) {
            return Err(Refusal::SecretRejected);
        }
        if method != Method::GET {
            return Err(Refusal::Method { allowed: "GET" });
        }
        let grant = json!({ "access_token": keys.key(), "valid_till": null });
        Ok(Answer::json(Outcome::KeyIssued, StatusCode::OK, &grant))
    }
}
