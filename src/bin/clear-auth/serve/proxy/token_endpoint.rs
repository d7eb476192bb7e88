//! Stands in for Clear's token endpoint: a program that asks for a token gets its gateway key.

use std::task::{Context, Poll};

use http::{Method, StatusCode};
use jiff::{SignedDuration, Timestamp};
use serde_json::json;
use tower::{BoxError, Service};

use super::authenticate::Authenticated;
use crate::serve::message::{
    Outcome, Refusal, Request, Response, ResponseFuture, Step, json_answer,
};

/// A key does not expire. The real token's own expiry could be seconds away, and a program that renews
/// ahead of it would then ask again before every call.
const STATED_LIFETIME: SignedDuration = SignedDuration::from_hours(24);

#[derive(Clone)]
pub struct TokenEndpoint<S> {
    inner: S,
}

impl<S> TokenEndpoint<S> {
    pub fn new(inner: S) -> Self {
        Self { inner }
    }
}

impl<S: Step> Service<Request> for TokenEndpoint<S> {
    type Response = Response;
    type Error = BoxError;
    type Future = ResponseFuture;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: Request) -> ResponseFuture {
        match Authenticated::of(&request) {
            asker if asker.is_token_request => {
                Box::pin(issue_key(request.method().clone(), asker.clone()))
            }
            _ => Box::pin(self.inner.call(request)),
        }
    }
}

async fn issue_key(method: Method, asker: Authenticated) -> Result<Response, BoxError> {
    if method != Method::GET {
        return Err(Refusal::TokenRequestNotGet.into());
    }
    asker.session.require_token().await.map_err(Refusal::NoTokenToIssue)?;
    // Clear says null only of a token that never expires, so other programs count on a date.
    let valid_till = asker.session.tokens.status().expires_at().map(|_| {
        (Timestamp::now() + STATED_LIFETIME).strftime("%Y-%m-%dT%H:%M:%S+00:00").to_string()
    });
    let grant = json!({ "access_token": &*asker.key, "valid_till": valid_till });
    Ok(json_answer(Outcome::KeyIssued, StatusCode::OK, &grant))
}
