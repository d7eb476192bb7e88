//! The fake's token endpoint: checks the secret and the quota, and issues a token or acts out a fault.
//!
//! It keeps only the latest token, which is how each new token revokes the last.

use std::{
    collections::VecDeque,
    time::{Duration, SystemTime},
};

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Response, StatusCode, header};
use serde_json::{Value, json};

use super::Counts;
use crate::{
    Quota,
    util::{
        random,
        time::{HOUR, Time},
    },
};

/// A way for a token request to go wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fault {
    /// 401 with `CLI-SEC-001`.
    SecretMissing,
    /// 401 with `CLI-SEC-002`.
    SecretRejected,
    /// 401 with `CLI-SEC-003`.
    IpNotAllowed,
    /// 429, with this as `Retry-After` if there is one.
    OverQuota(Option<Duration>),
    /// 500 with an `error_id`.
    ServerError,
    /// A token is issued at once, but the reply takes this long.
    Stall(Duration),
    /// A token is issued, and the connection closes with no reply.
    LostReply,
}

pub(super) struct Issuer {
    pub secret: String,
    pub lifetime: Option<Duration>,
    pub quota: Quota,
    /// The fault for every request, once `queued` is empty.
    pub fault: Option<Fault>,
    /// Faults for the next requests, one each.
    pub queued: VecDeque<Fault>,
    /// The current token and its expiry.
    token: Option<(String, Option<Time>)>,
    /// The start of the quota's window, and the requests in it.
    window: (Time, u32),
}

pub(super) struct Answer {
    pub delay: Duration,
    /// `None` closes the connection without a reply.
    pub response: Option<Response<Bytes>>,
}

impl Issuer {
    pub fn new() -> Self {
        Self {
            secret: format!("{}/+@{}=", opaque(2), opaque(3)),
            lifetime: Some(HOUR),
            quota: Quota::default(),
            fault: None,
            queued: VecDeque::new(),
            token: None,
            window: (Time::default(), 0),
        }
    }

    pub fn revoke(&mut self) {
        self.token = None;
    }

    pub fn live_token(&self) -> Option<&str> {
        let (token, expiry) = self.token.as_ref()?;
        expiry.is_none_or(|time| now() < time).then_some(token)
    }

    pub fn answer(&mut self, headers: &HeaderMap, counts: &mut Counts) -> Answer {
        counts.token_requests += 1;
        let start = now().floor(self.quota.window());
        let earlier = if self.window.0 == start { self.window.1 } else { 0 };
        self.window = (start, earlier.saturating_add(1));

        let fault = match headers.get("x-clear-client-secret") {
            _ if earlier >= self.quota.limit() => Some(Fault::OverQuota(None)),
            Some(secret) if *secret == self.secret => self.queued.pop_front().or(self.fault),
            Some(secret) if !secret.is_empty() => Some(Fault::SecretRejected),
            _ => Some(Fault::SecretMissing),
        };
        let denied = |code, message| error(StatusCode::UNAUTHORIZED, Some(code), message);
        let response = match fault {
            Some(Fault::SecretMissing) => denied("CLI-SEC-001", "The client secret is missing."),
            Some(Fault::SecretRejected) => denied("CLI-SEC-002", "The client secret is invalid."),
            Some(Fault::IpNotAllowed) => denied("CLI-SEC-003", "This IP address is not allowed."),
            Some(Fault::ServerError) => error(StatusCode::INTERNAL_SERVER_ERROR, None, "A fault."),
            Some(Fault::OverQuota(retry_after)) => {
                let mut response = error(StatusCode::TOO_MANY_REQUESTS, None, "Too many requests.");
                let retry_after = retry_after.map(|it| (header::RETRY_AFTER, it.as_secs().into()));
                response.headers_mut().extend(retry_after);
                response
            }
            None | Some(Fault::Stall(_) | Fault::LostReply) => self.issue(counts),
        };
        Answer {
            delay: if let Some(Fault::Stall(delay)) = fault { delay } else { Duration::ZERO },
            response: (fault != Some(Fault::LostReply)).then_some(response),
        }
    }

    fn issue(&mut self, counts: &mut Counts) -> Response<Bytes> {
        counts.tokens_issued += 1;
        let (token, now) = (opaque(6), now());
        let expiry = self.lifetime.map(|it| (now + it).floor(Duration::from_secs(1)));
        let valid_till = expiry.map(|time| time.to_string().replace('Z', "+00:00"));
        let body = json!({ "access_token": token, "valid_till": valid_till });
        self.token = Some((token, expiry));

        let mut response = json_response(StatusCode::OK, &body);
        // `Date` must be the time of issue. hyper would add the time of sending, which is later
        // after a stall.
        let date = HeaderValue::try_from(httpdate::fmt_http_date(now.into()));
        response.headers_mut().extend(date.map(|date| (header::DATE, date)));
        response
    }
}

/// A response in Clear's error format.
pub(super) fn error(status: StatusCode, code: Option<&str>, message: &str) -> Response<Bytes> {
    let entry = json!({
        "error_code": code,
        "error_message": message,
        "error_source": "CLEAR",
        "error_id": opaque(1),
    });
    json_response(status, &json!({ "errors": [entry] }))
}

pub(super) fn json_response(status: StatusCode, body: &Value) -> Response<Bytes> {
    let mut response = Response::new(body.to_string().into());
    *response.status_mut() = status;
    let content_type = HeaderValue::from_static("application/json");
    response.headers_mut().insert(header::CONTENT_TYPE, content_type);
    response
}

fn now() -> Time {
    SystemTime::now().into()
}

/// Returns `words` times sixteen random hex digits.
fn opaque(words: usize) -> String {
    (0..words).map(|_| format!("{:016x}", random::unique())).collect()
}
