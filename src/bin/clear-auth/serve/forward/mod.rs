//! Sends a request to Clear through the library's client, and turns what comes of it into an answer.

mod upload;

use std::{
    io,
    pin::pin,
    sync::{Mutex, PoisonError},
    time::Duration,
};

use clear_auth::{Client, Error, ErrorKind, ResponseBody, State, Token, TokenManager};
use futures_util::FutureExt;
use http::{HeaderValue, Request, Response, Uri, Version, header};
use http_body_util::Either;
use hyper::body::Incoming;
use tokio::time::{Instant, timeout_at};
use tower::BoxError;

use self::upload::{Progress, Upload};
use super::{
    connection::Exchange,
    headers,
    reply::{Answer, Outcome, Refusal},
};
use crate::{failure::Failure, report};

/// What all workspaces have in common on the way to Clear. A gateway keeps one across reloads.
pub struct Upstream {
    client_timeout: Duration,
    timeout: Duration,
}

/// Sends requests to one base URL, with the token of one secret.
pub struct Forwarder {
    tokens: TokenManager,
    has_secret: bool,
    client: Client,
    host: HeaderValue,
    last_token: Mutex<Option<Token>>,
    client_timeout: Duration,
    timeout: Duration,
}

impl Upstream {
    pub fn new(client_timeout: Duration, upstream_timeout: Duration) -> Self {
        Self { client_timeout, timeout: upstream_timeout }
    }

    /// `has_secret` is false for a manager that only holds a token from the portal.
    pub fn forwarder(&self, tokens: TokenManager, has_secret: bool) -> Result<Forwarder, Failure> {
        let authority = tokens.base_url().split('/').nth(2).unwrap_or_default();
        Ok(Forwarder {
            client: tokens
                .client_builder()
                .no_user_agent()
                .replay_limit(upload::REPLAY_LIMIT)
                .build()?,
            host: authority.try_into().map_err(|_| Failure::usage("the base URL has no host"))?,
            tokens,
            has_secret,
            last_token: Mutex::default(),
            client_timeout: self.client_timeout,
            timeout: self.timeout,
        })
    }
}

impl Forwarder {
    /// `key` is the credential that the request showed. It replaces the token in response headers.
    pub async fn forward(
        &self,
        mut request: Request<Incoming>,
        exchange: &Exchange<'_>,
        key: &str,
    ) -> Result<Answer, Refusal> {
        keep_only_path(request.uri_mut()).ok_or(Refusal::NotAPath)?;
        *request.version_mut() = Version::HTTP_11;
        request.extensions_mut().clear();
        headers::clean(request.headers_mut());
        request.headers_mut().insert(header::HOST, self.host.clone());

        let (request, progress) = upload::watch(request, exchange.activity, self.client_timeout);
        let mut response = self.send(request, progress.as_ref()).await?;
        let note = match response.extensions_mut().remove::<Error>() {
            Some(reason) if self.has_good_token_despite(&reason) => Some(reason.to_string()),
            Some(fault) => return Err(Refusal::NoToken(fault)),
            None => None,
        };
        self.clean(&mut response, key).await;
        Ok(Answer { outcome: Outcome::Forwarded, response: response.map(Either::Left), note })
    }

    /// If so, Clear's refusal is its word on this request. A token from the portal cannot be tried
    /// against a new one, so its refusal must be taken to mean that there is none.
    fn has_good_token_despite(&self, reason: &Error) -> bool {
        match reason.kind() {
            ErrorKind::Refused => self.has_secret,
            kind => kind == ErrorKind::BodyNotReplayable,
        }
    }

    /// The time limit runs from the last byte that Clear took, so that no upload is too long for it.
    async fn send(
        &self,
        request: Request<Upload>,
        progress: Option<&Progress>,
    ) -> Result<Response<ResponseBody>, Refusal> {
        let mut sending = pin!(self.client.send(request));
        let mut deadline = Instant::now() + self.timeout;
        loop {
            if let Ok(result) = timeout_at(deadline, &mut sending).await {
                let clients_fault = || progress.and_then(Progress::failure);
                return result.map_err(|error| clients_fault().unwrap_or_else(|| classify(&error)));
            }
            match progress.map(|it| it.last() + self.timeout) {
                Some(later) if later > deadline => deadline = later,
                _ => {
                    let cause = format!("Clear gave no answer within {:?}", self.timeout);
                    return Err(Refusal::TimedOut(cause));
                }
            }
        }
    }

    async fn clean(&self, response: &mut Response<ResponseBody>, key: &str) {
        *response.version_mut() = Version::HTTP_11;
        let headers = response.headers_mut();
        if headers.contains_key(header::TRANSFER_ENCODING) {
            headers.remove(header::CONTENT_LENGTH);
        }
        headers::clean(headers);
        if let Some(token) = self.token_in_use().await {
            headers::hide_token(headers, token.expose(), key);
        }
    }

    /// The one token that a response could give away, since it has revoked those before it.
    async fn token_in_use(&self) -> Option<Token> {
        let last = || self.last_token.lock().unwrap_or_else(PoisonError::into_inner);
        let known = last().is_some();
        let current = match self.tokens.status().state() {
            // Asking would spend quota on a request that needed no token.
            State::Idle | State::Unavailable => None,
            // An answer from Clear is not held up by a refresh.
            _ if known => self.tokens.token().now_or_never().and_then(Result::ok),
            _ => self.tokens.token().await.ok(),
        };
        let mut last = last();
        *last = current.or(last.take());
        last.clone()
    }
}

/// The client sends a bare path to the base URL's origin, so the target cannot choose another.
fn keep_only_path(target: &mut Uri) -> Option<()> {
    if target.scheme().is_some() {
        let query = target.query().map(|query| format!("?{query}")).unwrap_or_default();
        *target = format!("{}{query}", target.path()).parse().ok()?;
    }
    (target.authority().is_none() && target.path().starts_with('/')).then_some(())
}

fn classify(error: &BoxError) -> Refusal {
    if let Some(fault) = error.downcast_ref::<Error>() {
        return Refusal::NoToken(fault.clone());
    }
    let timed_out = report::causes(&**error).any(|it| {
        it.downcast_ref().is_some_and(|it: &io::Error| it.kind() == io::ErrorKind::TimedOut)
    });
    let cause = report::chain(&**error);
    if timed_out { Refusal::TimedOut(cause) } else { Refusal::Unreachable(cause) }
}
