//! Interprets the token endpoint's reply: either a new token, or a [`Failure`].
//!
//! For a failure it also judges who wrote the reply. An answer from Clear holds for every replica. An
//! answer from a proxy or a firewall may concern this replica alone, and must not stop the others from
//! asking.

use std::time::Duration;

use http::{StatusCode, header, response::Parts};
use serde_json::Value;

use super::{Expiry, Redactor, explain};
use crate::{
    error::{Error, ErrorKind, Failure, RetryAfter},
    util::{credential::Credential, text, time::Time},
};

/// Clear's Belgian documentation uses the second spelling.
const TOKEN_FIELDS: [&str; 2] = ["access_token", "access-token"];

#[derive(Debug)]
pub(crate) struct Reply {
    /// Clear's clock, from the `Date` header. `None` unless the reply is surely Clear's own.
    pub date: Option<Time>,
    pub result: Result<Grant, Failure>,
}

/// A new token.
#[derive(Debug)]
pub(crate) struct Grant {
    pub token: Credential,
    pub expiry: Expiry,
}

/// `interruption` says why the body broke off, if it did. The part that arrived is searched for a
/// token all the same, because the request has revoked the old token by now.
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
                Some(cause) => explain::incomplete(head.status, &cause),
                None => explain::explain(head.status, &body, &json, &redactor),
            };
            failed(head, error, body.trim_start().starts_with('<'))
        }
    }
}

pub(super) fn oversized(head: &Parts) -> Reply {
    failed(head, explain::oversized(head.status), true)
}

/// `is_page` says that the body is a web page, as a proxy's or a firewall's would be.
fn failed(head: &Parts, error: Error, is_page: bool) -> Reply {
    use ErrorKind::{IpNotAllowed, Quota, SecretMissing, SecretRejected, Server};

    let retry_after = retry_after(head);
    let asks_to_wait = head.status == StatusCode::SERVICE_UNAVAILABLE && retry_after.is_some();
    let affects_fleet = match error.kind() {
        SecretRejected => true,
        Quota => !is_page,
        Server => !error.details().is_empty() || (asks_to_wait && !is_page),
        _ => false,
    };
    // Only a `CLI-SEC` code proves that Clear wrote the reply. Any other could come from a proxy with
    // a wrong clock, and trusting that date could expire the token early or refill the budget.
    let is_clears = matches!(error.kind(), SecretMissing | SecretRejected | IpNotAllowed);
    Reply {
        date: date(head).filter(|_| is_clears),
        result: Err(Failure { error, sent: true, affects_fleet, retry_after, date: date(head) }),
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
