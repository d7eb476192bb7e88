//! The fake's token endpoint: checks the secret and the quota, and issues a token or acts out a fault.
//!
//! It keeps only each secret's latest token, which is how each new token revokes the last.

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

/// A way for a token request, or a [business call](super::FakeClear::fail_next_call), to go wrong.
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
    /// The request is acted on at once, but the reply takes this long.
    Stall(Duration),
    /// The request is acted on, and the connection closes with no reply.
    LostReply,
}

pub(super) struct Issuer {
    /// Never empty.
    pub accounts: Vec<Account>,
    pub lifetime: Option<Duration>,
    pub quota: Quota,
    /// The fault for every request, once `queued` is empty.
    pub fault: Option<Fault>,
    /// Faults for the next requests, one each.
    pub queued: VecDeque<Fault>,
}

/// A client secret, with its token and its use of the quota.
pub(super) struct Account {
    pub secret: String,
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

impl Account {
    pub fn new(secret: String) -> Self {
        Self { secret, token: None, window: (Time::default(), 0) }
    }

    pub fn live_token(&self) -> Option<&str> {
        let (token, expiry) = self.token.as_ref()?;
        expiry.is_none_or(|time| now() < time).then_some(token)
    }
}

impl Answer {
    /// Acts out `fault`. `act` is called unless the fault turns the request down.
    pub fn with(fault: Option<Fault>, act: impl FnOnce() -> Response<Bytes>) -> Self {
        let denied = |code, message| error(StatusCode::UNAUTHORIZED, Some(code), message);
        let response = match fault {
            Some(Fault::SecretMissing) => denied("CLI-SEC-001", "The client secret is missing."),
            Some(Fault::SecretRejected) => denied("CLI-SEC-002", "The client secret is invalid."),
            Some(Fault::IpNotAllowed) => denied("CLI-SEC-003", "This IP address is not allowed."),
            Some(Fault::ServerError) => error(StatusCode::INTERNAL_SERVER_ERROR, None, "A fault."),
            Some(Fault::OverQuota(wait)) => {
                let mut response = error(StatusCode::TOO_MANY_REQUESTS, None, "Too many requests.");
                let retry_after = wait.map(|wait| (header::RETRY_AFTER, wait.as_secs().into()));
                response.headers_mut().extend(retry_after);
                response
            }
            None | Some(Fault::Stall(_) | Fault::LostReply) => act(),
        };
        Self {
            delay: if let Some(Fault::Stall(delay)) = fault { delay } else { Duration::ZERO },
            response: (fault != Some(Fault::LostReply)).then_some(response),
        }
    }
}

impl Issuer {
    pub fn new(secret: String) -> Self {
        Self {
            accounts: vec![Account::new(secret)],
            lifetime: Some(HOUR),
            quota: Quota::default(),
            fault: None,
            queued: VecDeque::new(),
        }
    }

    pub fn revoke(&mut self) {
        self.accounts.iter_mut().for_each(|account| account.token = None);
    }

    pub fn answer(&mut self, headers: &HeaderMap, counts: &mut Counts) -> Answer {
        counts.token_requests += 1;
        let sent = headers.get("x-clear-client-secret").filter(|secret| !secret.is_empty());
        let known =
            sent.and_then(|sent| self.accounts.iter().position(|known| *sent == known.secret));
        // A request with a wrong secret spends the first secret's quota.
        let index = known.unwrap_or(0);
        let (window, start) = (&mut self.accounts[index].window, now().floor(self.quota.window()));
        let earlier = if window.0 == start { window.1 } else { 0 };
        *window = (start, earlier.saturating_add(1));

        let fault = match (sent, known) {
            _ if earlier >= self.quota.limit() => Some(Fault::OverQuota(None)),
            (None, _) => Some(Fault::SecretMissing),
            (_, None) => Some(Fault::SecretRejected),
            _ => self.queued.pop_front().or(self.fault),
        };
        Answer::with(fault, || self.issue(index, counts))
    }

    fn issue(&mut self, account: usize, counts: &mut Counts) -> Response<Bytes> {
        counts.tokens_issued += 1;
        let (token, now) = (opaque(6), now());
        let expiry = self.lifetime.map(|lifetime| (now + lifetime).floor(Duration::from_secs(1)));
        let valid_till = expiry.map(|time| time.to_string().replace('Z', "+00:00"));
        let body = json!({ "access_token": token, "valid_till": valid_till });
        self.accounts[account].token = Some((token, expiry));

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

/// A secret with the characters that a real one may have, and that careless code would mangle.
pub(super) fn random_secret() -> String {
    format!("{}/+@{}=", opaque(2), opaque(3))
}

/// Returns `words` times sixteen random hex digits.
fn opaque(words: usize) -> String {
    (0..words).map(|_| format!("{:016x}", random::unique())).collect()
}
