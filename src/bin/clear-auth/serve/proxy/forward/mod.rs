//! Sends a request to Clear through the library's ready client, and turns the result into an answer.
//!
//! The aim is that a program gets whatever Clear would have given it directly. docs/gateway/forwarding.md
//! lists the differences that remain. The answer's body comes back as a [`download`], [`links`] to
//! Clear in its headers are pointed at the gateway, and [`silence`] limits each wait.

mod download;
mod links;
mod silence;

use std::{future::poll_fn, io, mem, pin::pin, task::Poll, time::Duration};

use clear_auth::{Error, ErrorKind, ResponseBody};
use http::{
    HeaderValue, Request, Response, StatusCode, Uri, Version,
    header::{EXPECT, HOST, TRAILER},
};
use http_body::Body;
use http_body_util::{BodyExt, Either};
use hyper_util::client::legacy;
use tower::BoxError;

use self::{
    download::Download,
    links::{Front, Origin},
    silence::Silence,
};
use super::headers;
use crate::serve::{
    reply::{Answer, Outcome, Refusal, Sent},
    server::connection::Upload,
    workspaces::{REPLAY_LIMIT, Session},
};

const CONTINUE: HeaderValue = HeaderValue::from_static("100-continue");

pub struct Forwarder<'a> {
    pub session: &'a Session,
    pub upstream_timeout: Duration,
}

impl Forwarder<'_> {
    /// `key` is the credential that the request showed. It replaces the token in response headers.
    pub async fn forward(
        &self,
        request: &mut Request<Upload>,
        is_tls: bool,
        key: &HeaderValue,
    ) -> Result<Answer, Refusal> {
        let front = Front::of(request, is_tls);
        let upload = request.body().clone();
        prepare(request)?;

        let is_too_large_to_retry = upload.size_hint().lower() > REPLAY_LIMIT as u64;
        let mut response = if is_too_large_to_retry && !request.headers().contains_key(EXPECT) {
            Box::pin(self.send_asking_first(request)).await?
        } else {
            self.send(request).await?
        };

        let note = match response.extensions_mut().remove::<Error>() {
            Some(reason) if self.has_good_token_despite(&reason) => Some(reason.to_string()),
            Some(fault) => return Err(Refusal::NoToken(fault)),
            None => None,
        };
        let (mut head, body) = response.into_parts();
        head.version = Version::HTTP_11;
        headers::clean(&mut head.headers);
        if let Some(token) = body.sent_token() {
            headers::hide_token(&mut head.headers, token, key);
        }
        if let Some(origin) = Origin::of(self.session.tokens.base_url()) {
            origin.rewrite_links(&mut head.headers, &front);
        }
        let trailer_key = head.headers.contains_key(TRAILER).then(|| key.clone());
        let body = Download::new(body, upload, Silence::new(self.upstream_timeout), trailer_key);
        let response = Response::from_parts(head, Either::Left(body.boxed_unsync()));
        Ok(Answer { outcome: Outcome::Forwarded, response, note })
    }

    /// Adds `Expect: 100-continue` although the client did not, so that a dead token is found before
    /// the body is spent. If Clear rejects that header, the request goes again as the client sent it.
    async fn send_asking_first(
        &self,
        request: &mut Request<Upload>,
    ) -> Result<Response<ResponseBody>, Refusal> {
        let mut asking = request.clone();
        asking.headers_mut().insert(EXPECT, CONTINUE);
        let response = self.send(&mut asking).await?;
        if response.status() != StatusCode::EXPECTATION_FAILED || !request.body().is_unread() {
            return Ok(response);
        }
        // This closes the first try's connection, so that it cannot take any of the body.
        drop(response);
        request.body().release();
        self.send(request).await
    }

    /// Takes the request, and leaves an empty one in its place.
    async fn send(&self, request: &mut Request<Upload>) -> Result<Response<ResponseBody>, Refusal> {
        let upload = request.body().clone();
        let expectation = request.headers().get(EXPECT).map(HeaderValue::as_bytes);
        if expectation.is_some_and(|it| it.eq_ignore_ascii_case(CONTINUE.as_bytes())) {
            upload.hold_for(request);
        }
        let mut sending = pin!(self.session.client.send(mem::take(request)));
        let mut silence = Silence::new(self.upstream_timeout);
        poll_fn(|cx| match sending.as_mut().poll(cx) {
            Poll::Pending => silence.poll_too_long(&upload, cx).map(|limit| {
                let sent = if upload.is_unsent() { Sent::No } else { Sent::Maybe };
                Err(Refusal::TimedOut(format!("Clear gave no answer within {limit:?}"), sent))
            }),
            ready => ready.map_err(|it| upload.take_failure().unwrap_or_else(|| classify(&it))),
        })
        .await
    }

    /// Whether a 401 that the client passed on is Clear's verdict on this request, and not a sign
    /// that the gateway has no token. A token from the portal cannot be compared with a new one, so
    /// its refusal must be taken to mean that it is dead.
    fn has_good_token_despite(&self, reason: &Error) -> bool {
        match reason.kind() {
            ErrorKind::Refused => self.session.definition.has_secret(),
            kind => kind == ErrorKind::BodyNotReplayable,
        }
    }
}

/// The request's extensions stay, because hyper keeps the spelling of header names there.
fn prepare(request: &mut Request<Upload>) -> Result<(), Refusal> {
    keep_only_path(request.uri_mut()).ok_or(Refusal::NotAPath)?;
    headers::clean(request.headers_mut());
    // The layer fills in Clear's host. Inserting drops any repeats, and keeps the header's place.
    request.headers_mut().insert(HOST, HeaderValue::from_static(""));
    if request.version() == Version::HTTP_10 {
        // A server must ignore it in HTTP/1.0, and Clear will see HTTP/1.1.
        request.headers_mut().remove(EXPECT);
        *request.version_mut() = Version::HTTP_11;
    }
    Ok(())
}

/// The client sends a bare path to the base URL's origin, so the target cannot choose another.
fn keep_only_path(target: &mut Uri) -> Option<()> {
    if target.scheme().is_some() {
        let query = target.query().map(|query| format!("?{query}")).unwrap_or_default();
        *target = format!("{}{query}", target.path()).parse().ok()?;
    }
    (target.authority().is_none() && target.path().starts_with('/')).then_some(())
}

/// The client's error already names its causes in its own text.
fn classify(error: &BoxError) -> Refusal {
    if let Some(fault) = error.downcast_ref::<Error>() {
        return Refusal::NoToken(fault.clone());
    }
    let source = error.source().and_then(|it| it.downcast_ref());
    let sent = if source.is_some_and(legacy::Error::is_connect) { Sent::No } else { Sent::Maybe };
    match error.downcast_ref().map(io::Error::kind) {
        Some(io::ErrorKind::TimedOut) => Refusal::TimedOut(error.to_string(), sent),
        _ => Refusal::Unreachable(error.to_string(), sent),
    }
}
