//! The `metrics` feature. None of it is on the path of a request with a good token.

use std::{
    sync::Arc,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use metrics::{counter, gauge, histogram};

pub fn token_request(manager: &Arc<str>, outcome: &'static str) {
    counter!("clear_auth_token_requests_total", "manager" => manager.clone(), "outcome" => outcome)
        .increment(1);
}

pub fn retry(manager: &Arc<str>, outcome: &'static str) {
    counter!("clear_auth_retries_total", "manager" => manager.clone(), "outcome" => outcome)
        .increment(1);
}

pub fn waited(manager: &Arc<str>, time: Duration) {
    histogram!("clear_auth_token_wait_seconds", "manager" => manager.clone()).record(time);
}

pub fn status(manager: &Arc<str>, expires_at: Option<SystemTime>, quota_left: u32) {
    let expiry = expires_at.and_then(|it| it.duration_since(UNIX_EPOCH).ok());
    gauge!("clear_auth_token_expiry_timestamp_seconds", "manager" => manager.clone())
        .set(expiry.unwrap_or_default());
    gauge!("clear_auth_quota_left", "manager" => manager.clone()).set(quota_left);
}
