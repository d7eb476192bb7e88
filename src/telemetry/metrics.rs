//! The `metrics` feature. None of it is on the path of a request with a good token.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use metrics::{counter, describe_counter, describe_gauge, describe_histogram, gauge, histogram};

use crate::util::sync::lock;

const TOKEN_REQUESTS: &str = "clear_auth_token_requests_total";
const RETRIES: &str = "clear_auth_retries_total";
const WAIT: &str = "clear_auth_token_wait_seconds";
const STATE: &str = "clear_auth_state";
const EXPIRY: &str = "clear_auth_token_expiry_timestamp_seconds";
const QUOTA_LEFT: &str = "clear_auth_quota_left";

const REQUEST_OUTCOMES: [&str; 9] = [
    "ok",
    "unreachable",
    "transport",
    "server",
    "bad_reply",
    "quota",
    "secret_missing",
    "secret_rejected",
    "ip_not_allowed",
];
const RETRY_OUTCOMES: [&str; 2] = ["accepted", "refused"];
const STATES: [&str; 5] = ["idle", "ready", "refreshing", "degraded", "unavailable"];

/// How many managers have each name. One that replaces another shares its series for a while, and neither
/// may blank what the other has set.
static NAMES: Mutex<BTreeMap<Arc<str>, usize>> = Mutex::new(BTreeMap::new());

pub fn token_request(manager: &Arc<str>, outcome: &'static str) {
    counter!(TOKEN_REQUESTS, "manager" => manager.clone(), "outcome" => outcome).increment(1);
}

pub fn retry(manager: &Arc<str>, outcome: &'static str) {
    counter!(RETRIES, "manager" => manager.clone(), "outcome" => outcome).increment(1);
}

pub fn waited(manager: &Arc<str>, time: Duration) {
    histogram!(WAIT, "manager" => manager.clone()).record(time);
}

/// One manager's gauges, which are cleared when it is gone.
pub struct Gauges {
    manager: Arc<str>,
}

impl Gauges {
    /// Also describes every metric, and starts the counters at 0, so that their first step shows as an increase.
    pub fn new(manager: Arc<str>) -> Self {
        describe_counter!(TOKEN_REQUESTS, "Token requests, by how they ended.");
        describe_counter!(
            RETRIES,
            "Calls that were sent again after a 401, by whether that was accepted."
        );
        describe_histogram!(WAIT, "Time that callers waited for a token, of those who had to.");
        describe_gauge!(STATE, "1 for a manager's current state, and 0 for the others.");
        describe_gauge!(EXPIRY, "When the token expires, or 0 if there is none or it never does.");
        describe_gauge!(QUOTA_LEFT, "Token requests left in the quota's window.");
        for (name, outcomes) in
            [(TOKEN_REQUESTS, &REQUEST_OUTCOMES[..]), (RETRIES, &RETRY_OUTCOMES)]
        {
            for &outcome in outcomes {
                counter!(name, "manager" => manager.clone(), "outcome" => outcome).increment(0);
            }
        }

        *lock(&NAMES).entry(manager.clone()).or_default() += 1;
        let gauges = Self { manager };
        if gauges.is_alone() {
            gauges.set_state(Some("idle"));
        }
        gauges
    }

    pub fn set(&self, state: &str, expires_at: Option<SystemTime>, quota_left: u32) {
        let expiry = expires_at.and_then(|time| time.duration_since(UNIX_EPOCH).ok());
        self.set_state(Some(state));
        gauge!(EXPIRY, "manager" => self.manager.clone()).set(expiry.unwrap_or_default());
        gauge!(QUOTA_LEFT, "manager" => self.manager.clone()).set(quota_left);
    }

    /// A recorder cannot be told to forget a series, so these get values that no alert matches.
    pub fn clear(&self) {
        if self.is_alone() {
            self.set_state(None);
            gauge!(EXPIRY, "manager" => self.manager.clone()).set(0);
            gauge!(QUOTA_LEFT, "manager" => self.manager.clone()).set(f64::NAN);
        }
    }

    fn set_state(&self, current: Option<&str>) {
        for state in STATES {
            gauge!(STATE, "manager" => self.manager.clone(), "state" => state)
                .set(u8::from(Some(state) == current));
        }
    }

    fn is_alone(&self) -> bool {
        lock(&NAMES).get(&self.manager) == Some(&1)
    }
}

impl Drop for Gauges {
    fn drop(&mut self) {
        self.clear();
        let mut names = lock(&NAMES);
        if let Some(managers @ 2..) = names.remove(&self.manager) {
            names.insert(self.manager.clone(), managers - 1);
        }
    }
}
