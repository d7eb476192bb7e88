//! The gateway's own metrics. The library describes its own.

use std::sync::Arc;

use metrics::{counter, describe_counter, describe_gauge, describe_histogram, histogram};

use crate::serve::message::Outcome;

pub const REQUESTS: &str = "clear_auth_gateway_requests_total";
pub const WORKSPACE_REQUESTS: &str = "clear_auth_gateway_workspace_requests_total";
pub const ANSWERS: &str = "clear_auth_gateway_answers_total";
pub const DURATION: &str = "clear_auth_gateway_request_duration_seconds";
pub const WORKSPACE_STATE: &str = "clear_auth_gateway_workspace_state";
pub const CONNECTIONS: &str = "clear_auth_gateway_connections";
pub const LOG_LINES_LOST: &str = "clear_auth_gateway_log_lines_lost_total";

/// The values of the `status` label of [`ANSWERS`].
const STATUS_CLASSES: [&str; 7] = ["2xx", "401", "403", "429", "4xx", "5xx", "none"];

/// `status` is `None` if the program did not get a whole answer.
pub fn status_class(status: Option<u16>) -> &'static str {
    match status {
        Some(..400) => "2xx",
        Some(401) => "401",
        Some(403) => "403",
        Some(429) => "429",
        Some(400..500) => "4xx",
        Some(500..) => "5xx",
        None => "none",
    }
}

/// Gives each metric its help text, and starts at 0 those that belong to no workspace.
pub fn describe() {
    describe_counter!(REQUESTS, "Requests, by what became of them.");
    describe_counter!(WORKSPACE_REQUESTS, "Requests, by workspace, key and what became of them.");
    describe_counter!(ANSWERS, "Calls, by workspace, key and the status that the program got.");
    describe_counter!(LOG_LINES_LOST, "Log lines dropped because their reader fell behind.");
    describe_histogram!(DURATION, "Time from a call's head to the end of its answer.");
    describe_gauge!(WORKSPACE_STATE, "1 for a workspace's current state, and 0 for the others.");
    describe_gauge!(CONNECTIONS, "Open connections on the programs' address.");
    describe_gauge!("clear_auth_gateway_config_ok", "Whether every file can be used.");
    describe_gauge!(
        "clear_auth_gateway_certificate_expiry_timestamp_seconds",
        "When the listener's certificate expires."
    );
    for outcome in Outcome::NAMES {
        counter!(REQUESTS, "outcome" => outcome).increment(0);
    }
    counter!(LOG_LINES_LOST).increment(0);
    let _ = histogram!(DURATION);
}

/// Starts a key's [`ANSWERS`] at 0. Prometheus would miss the first failure of a series that began at 1.
pub fn start_answers(workspace: &str, key: &str) {
    start_each(ANSWERS, workspace, key, "status", &STATUS_CLASSES);
}

pub fn start_outcomes(workspace: &str, key: &str) {
    start_each(WORKSPACE_REQUESTS, workspace, key, "outcome", &Outcome::NAMES);
}

fn start_each(
    metric: &'static str,
    workspace: &str,
    key: &str,
    label: &'static str,
    values: &[&'static str],
) {
    let [workspace, key] = [workspace, key].map(Arc::<str>::from);
    for &value in values {
        counter!(metric, "workspace" => workspace.clone(), "key" => key.clone(), label => value)
            .increment(0);
    }
}
