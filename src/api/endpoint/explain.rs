//! Turns a token reply that has no token into an [`Error`] that says what to do.
//!
//! The error's kind comes from Clear's `CLI-SEC` code if there is one, and otherwise from the status.
//! Its text has the status, what was wrong with the body, Clear's first errors, and advice.

use std::fmt::Write;

use http::StatusCode;
use serde_json::Value;

use super::Redactor;
use crate::error::{Error, ErrorDetail, ErrorKind, Report};

const MAX_DETAILS: usize = 8;

const CODES: [(&str, ErrorKind); 3] = [
    ("CLI-SEC-001", ErrorKind::SecretMissing),
    ("CLI-SEC-002", ErrorKind::SecretRejected),
    ("CLI-SEC-003", ErrorKind::IpNotAllowed),
];

/// The error for a complete reply. The body itself is never quoted, because an error page may echo
/// the request's headers, and with them the secret.
pub(super) fn explain(status: StatusCode, body: &str, json: &Value, redactor: &Redactor) -> Error {
    let entries = match &json["errors"] {
        Value::Array(entries) => entries.as_slice(),
        entry => std::slice::from_ref(entry),
    };
    let coded = entries.iter().find_map(|entry| {
        let code = entry["error_code"].as_str()?.trim();
        CODES.iter().find(|(known, _)| known.eq_ignore_ascii_case(code))
    });
    let kind = match coded {
        Some(&(_, kind)) if status != StatusCode::TOO_MANY_REQUESTS => kind,
        _ => kind_of(status, ErrorKind::BadReply),
    };
    let details = entries.iter().filter(|entry| entry.is_object());
    let details = details.take(MAX_DETAILS).map(|entry| detail(entry, redactor));

    let finding = match json {
        _ if kind != ErrorKind::BadReply || status.is_redirection() => "",
        _ if body.trim().is_empty() => " with an empty body",
        Value::Object(_) => " with no usable token",
        _ => " with a body that is not a JSON object",
    };
    error(kind, status, finding, details.collect())
}

/// The error for a reply whose body broke off.
pub(super) fn incomplete(status: StatusCode, cause: &str) -> Error {
    let finding = format!(", but the reply broke off ({cause})");
    error(kind_of(status, ErrorKind::Transport), status, &finding, Vec::new())
}

/// The error for a reply whose body is too large to read.
pub(super) fn oversized(status: StatusCode) -> Error {
    let finding = format!(" with a body over {} KiB", super::MAX_REPLY / 1024);
    error(kind_of(status, ErrorKind::BadReply), status, &finding, Vec::new())
}

fn kind_of(status: StatusCode, otherwise: ErrorKind) -> ErrorKind {
    match status.as_u16() {
        429 => ErrorKind::Quota,
        500..=599 => ErrorKind::Server,
        _ => otherwise,
    }
}

fn detail(entry: &Value, redactor: &Redactor) -> ErrorDetail {
    let field = |name: &str| match &entry[name] {
        Value::String(text) => Some(redactor.clean(text)),
        Value::Number(number) => Some(redactor.clean(&number.to_string())),
        _ => None,
    };
    ErrorDetail {
        error_code: field("error_code"),
        error_message: field("error_message"),
        error_source: field("error_source"),
        error_id: field("error_id"),
    }
}

fn error(kind: ErrorKind, status: StatusCode, finding: &str, details: Vec<ErrorDetail>) -> Error {
    let mut message = format!("Clear's token endpoint answered {}{finding}", status.as_u16());
    for detail in details.iter().take(2) {
        let id = detail.id().map(|id| format!("error_id {id}"));
        let parts = [detail.code(), detail.message(), id.as_deref()];
        let parts: Vec<_> = parts.into_iter().flatten().collect();
        let _ = write!(message, " [{}]", parts.join(", "));
    }
    let _ = write!(message, "; {}", advice(kind, status));
    Error::from_report(Report { kind, message, status: Some(status.as_u16()), details })
}

fn advice(kind: ErrorKind, status: StatusCode) -> &'static str {
    match kind {
        ErrorKind::SecretMissing => "check that no proxy strips the x-clear-client-secret header",
        ErrorKind::SecretRejected => {
            "check that the secret is whole, belongs to this environment, \
             and that its API client still exists"
        }
        ErrorKind::IpNotAllowed => {
            "add this machine's public IP address to the API client's allow-list"
        }
        ErrorKind::Quota => {
            "the token quota is used up; look for another system that uses this secret"
        }
        ErrorKind::Server => "the fault is at Clear; if it lasts, give their support any error_id",
        ErrorKind::Transport => "check the network",
        _ if status.is_redirection() => "redirects are not followed, so set the final token URL",
        _ => "check the base URL or token URL, and any proxy on the way",
    }
}
