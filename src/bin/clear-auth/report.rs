//! The status, for people.

use std::time::SystemTime;

use clear_auth::Status;
use jiff::Timestamp;

pub fn table(status: &Status) -> String {
    let rows = [
        ("state", status.state().to_string()),
        ("expires at", time(status.expires_at())),
        ("next refresh", time(status.next_refresh())),
        ("quota used", status.quota_used().to_string()),
        ("quota left", status.quota_left().to_string()),
        ("last error", status.last_error().map_or_else(none, ToString::to_string)),
    ];
    rows.map(|(label, value)| format!("{label:<14}{value}")).join("\n")
}

fn time(time: Option<SystemTime>) -> String {
    let timestamp = time.and_then(|time| Timestamp::try_from(time).ok());
    timestamp.map_or_else(none, |it| format!("{it:.0}"))
}

fn none() -> String {
    "none".to_owned()
}
