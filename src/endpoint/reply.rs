//! Finds the token in a reply.

use std::time::Duration;

use http::{header, response::Parts};
use serde_json::Value;

use super::{Expiry, Redactor, refusal};
use crate::{
    error::{Error, ErrorKind},
    util::{credential::Credential, text, time::Time},
};

const TOKEN_FIELDS: [&str; 2] = ["access_token", "access-token"];

#[derive(Debug)]
pub(crate) struct Reply {
    /// Clear's clock, from the `Date` header.
    pub date: Option<Time>,
    pub result: Result<Grant, Failure>,
}

#[derive(Debug)]
pub(crate) struct Grant {
    pub token: Credential,
    pub expiry: Expiry,
}

#[derive(Debug)]
pub(crate) struct Failure {
    pub error: Error,
    /// Whether the request may have reached Clear.
    pub sent: bool,
    pub retry_after: Option<RetryAfter>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RetryAfter {
    Delay(Duration),
    Date(Time),
}

impl RetryAfter {
    pub fn delay(self, now: Time) -> Duration {
        match self {
            Self::Delay(delay) => delay,
            Self::Date(date) => date.since(now),
        }
    }
}

/// `interruption` says why the body stopped short, if it did. The old token is dead by now, so
/// whatever arrived is still searched for the new one.
pub(super) fn read(
    head: &Parts,
    body: &[u8],
    interruption: Option<String>,
    mut redactor: Redactor,
) -> Reply {
    let body = text::decode(body);
    let json: Value = serde_json::from_str(&body).unwrap_or_default();
    let token = TOKEN_FIELDS.iter().find_map(|field| Credential::parse(json[field].as_str()?).ok());

    match token {
        Some(token) if head.status.is_success() => Reply {
            date: date(head),
            result: Ok(Grant { token, expiry: Expiry::read(&json["valid_till"]) }),
        },
        token => {
            redactor.hide(token);
            let error = match interruption {
                Some(cause) => refusal::torn(head.status, &cause),
                None => refusal::explain(head.status, &body, &json, &redactor),
            };
            failed(head, error)
        }
    }
}

pub(super) fn oversized(head: &Parts) -> Reply {
    failed(head, refusal::oversized(head.status))
}

fn failed(head: &Parts, error: Error) -> Reply {
    // Any gateway can make these, and its clock must not expire a token or refill the budget.
    let anyones =
        matches!(error.kind(), ErrorKind::Server | ErrorKind::BadReply | ErrorKind::Transport);
    Reply {
        date: date(head).filter(|_| !anyones),
        result: Err(Failure { error, sent: true, retry_after: retry_after(head) }),
    }
}

fn date(head: &Parts) -> Option<Time> {
    http_date(head.headers.get(header::DATE)?.to_str().ok()?)
}

fn retry_after(head: &Parts) -> Option<RetryAfter> {
    let value = head.headers.get(header::RETRY_AFTER)?.to_str().ok()?;
    match value.trim().parse() {
        Ok(seconds) => Some(RetryAfter::Delay(Duration::from_secs(seconds))),
        Err(_) => http_date(value).map(RetryAfter::Date),
    }
}

fn http_date(value: &str) -> Option<Time> {
    httpdate::parse_http_date(value).ok().map(Time::from)
}
