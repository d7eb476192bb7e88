//! What is stored, in types that exist only to be the format. `docs/internals/record-format.md` describes it.
//!
//! Version 0.1.0 takes a missing field, or a `kind` or `fault` that it does not know, for
//! damage, and overwrites the count. So nothing here may be renamed, removed or given a new variant.
//! It ignores a field that it does not know and drops it on its next write, so a new field must be
//! optional, and safe to lose.

use serde::{Deserialize, Serialize};

mod convert;

pub(super) use self::convert::{decode, encode};

#[derive(Serialize, Deserialize)]
struct Record {
    born: Option<i64>,
    written_at: i64,
    clock_offset: Option<i64>,
    token: Option<Token>,
    lease: Option<u64>,
    serial: i64,
    budget: Budget,
    hold: Option<Hold>,
    /// When the fleet's count of guesses is back at zero. Until then, earlier releases too want more
    /// than one 401 before they replace a token.
    wary_until: i64,
    /// Earlier releases set this after any success, so it does not show that a replica is established.
    healthy_at: i64,
    /// When a call last succeeded on an established replica.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    established_at: Option<i64>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    routes: Vec<Route>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    incident: Option<Incident>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    refused: Option<Refused>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    last_failure: Option<LastFailure>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    retry_id: Option<u64>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    merges: Vec<Merge>,
}

#[derive(Serialize, Deserialize)]
struct Token {
    value: String,
    serial: i64,
    issued_at: i64,
    expires_at: Option<i64>,
    refresh_at: Option<i64>,
}

#[derive(Serialize, Deserialize)]
struct Budget {
    attempts: u64,
    used: u32,
    last_at: i64,
    refilled_at: i64,
    gap_millis: i64,
}

#[derive(Serialize, Deserialize)]
struct Hold {
    until: i64,
    lease: u64,
    fault: Fault,
    failures: u32,
    error: Error,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Fault {
    Unreachable,
    Denied,
    OverQuota,
    /// Also whatever a later release may add.
    #[serde(other)]
    Transient,
}

#[derive(Serialize, Deserialize)]
struct Error {
    kind: Kind,
    message: String,
    status: Option<u16>,
    details: Vec<Detail>,
}

/// The ways in which a token request can fail.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Kind {
    SecretMissing,
    SecretRejected,
    IpNotAllowed,
    Quota,
    Server,
    Transport,
    /// Also whatever a later release may add.
    #[serde(other)]
    BadReply,
}

#[derive(Serialize, Deserialize)]
struct Detail {
    error_code: Option<String>,
    error_message: Option<String>,
    error_source: Option<String>,
    error_id: Option<String>,
}

#[derive(Serialize, Deserialize)]
struct LastFailure {
    at: i64,
    retry_id: Option<u64>,
    token_serial: Option<i64>,
    /// Read only by 0.1.1, which requires it.
    unclear_failures: u32,
    replicas_failed: u32,
    #[serde(default)]
    proven_replicas_failed: u32,
    token_may_be_revoked: bool,
    token_is_needed: bool,
    error: Option<Error>,
}

#[derive(Serialize, Deserialize)]
struct Route {
    id: u64,
    has_worked: bool,
    zero_at: i64,
    suspect_until: i64,
}

#[derive(Serialize, Deserialize)]
struct Incident {
    guesses: u32,
    at: i64,
    token_serial: Option<i64>,
    witness: Option<u64>,
}

#[derive(Serialize, Deserialize)]
struct Refused {
    at: i64,
    token_serial: Option<i64>,
    is_certain: bool,
}

#[derive(Serialize, Deserialize)]
struct Merge {
    id: u64,
    requests: usize,
    at: i64,
}
