//! What the command prints about a token, its status and an error.

use std::time::SystemTime;

use clear_auth::{Status, Token};
use jiff::Timestamp;
use serde_json::json;

use crate::advice;

pub fn table(status: &Status) -> String {
    let rows = [
        ("state", status.state().to_string()),
        ("expires at", time(status.expires_at())),
        ("next refresh", time(status.next_refresh())),
        ("quota used", status.quota_used().to_string()),
        ("quota left", status.quota_left().to_string()),
        ("last error", last_error(status)),
    ];
    rows.map(|(label, value)| format!("{label:<14}{value}")).join("\n")
}

pub fn last_error(status: &Status) -> String {
    status.last_error().map_or_else(none, |error| advice::reword(&error.to_string()).into_owned())
}

/// The token is named as in Clear's reply, and its expiry as in the status.
pub fn token_json(token: &Token) -> String {
    let expiry = token.expires_at().and_then(rfc3339);
    json!({ "access_token": token.expose(), "expires_at": expiry }).to_string()
}

pub fn time(time: Option<SystemTime>) -> String {
    time.and_then(rfc3339).unwrap_or_else(none)
}

fn rfc3339(time: SystemTime) -> Option<String> {
    Timestamp::try_from(time).ok().map(|time| format!("{time:.0}"))
}

fn none() -> String {
    "none".to_owned()
}
