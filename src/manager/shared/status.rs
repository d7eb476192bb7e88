//! A snapshot for health checks and operators.

use std::{
    fmt,
    sync::Arc,
    time::{Duration, SystemTime},
};

use serde::{Serialize, Serializer, ser::SerializeStruct};

use super::Config;
use crate::{
    error::{Error, ErrorDetail, ErrorKind},
    fleet::{Issued, RefusedNote, Replica},
    util::time::Time,
};

/// What a [`TokenManager`](crate::TokenManager) knows. It never holds the token.
///
/// Times are by Clear's clock. It serialises like this, and later releases may add fields:
///
/// ```json
/// {
///   "name": "default",
///   "state": "degraded",
///   "expires_at": "2026-04-11T20:21:24Z",
///   "next_refresh": "2026-04-11T20:16:26Z",
///   "quota_used": 23,
///   "quota_left": 265,
///   "last_error": { "kind": "server", "message": "…", "status": 500, "details": [] }
/// }
/// ```
#[derive(Clone)]
pub struct Status {
    name: Arc<str>,
    has_token: bool,
    /// Clear is known to refuse that token.
    is_dead: bool,
    refreshing: bool,
    expires_at: Option<Time>,
    next_refresh: Option<Time>,
    updated_at: Option<Time>,
    quota_used: u32,
    quota_left: u32,
    last_error: Option<Error>,
}

/// Whether requests can be served.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum State {
    /// There is no token, and nothing is wrong. The next request fetches one.
    Idle,
    /// There is a good token.
    Ready,
    /// A token request is under way, with no fault behind it.
    Refreshing,
    /// The token may still work, but a fault stands in the way of the next one, or the only route that is
    /// being called refuses it.
    Degraded,
    /// Calls are failing: there is no token or Clear refuses it, and no other can be had yet.
    Unavailable,
}

impl Status {
    pub(crate) fn idle(config: &Config) -> Self {
        Self {
            name: config.name.clone(),
            has_token: false,
            is_dead: false,
            refreshing: false,
            expires_at: None,
            next_refresh: None,
            updated_at: None,
            quota_used: 0,
            quota_left: config.quota.limit(),
            last_error: None,
        }
    }

    /// `token` is the one in use, which after a change of secret is not the record's.
    pub(crate) fn new(config: &Config, replica: &Replica, token: Option<&Issued>) -> Self {
        let (record, now) = (replica.record(), replica.clock.now());
        let quota_used = record.budget.used(config.quota, now.steady);
        let wait = replica.limits(Duration::MAX).wait(now);
        let last_error = replica.fault();
        let due = match record.schedule() {
            Some(schedule) => schedule.refresh_at,
            None => last_error.as_ref().map(|_| now.latest),
        };
        Self {
            name: config.name.clone(),
            has_token: token.is_some_and(|token| !token.schedule.is_expired(now.latest)),
            is_dead: false,
            refreshing: record.lease.is_some(),
            expires_at: token.and_then(|token| token.schedule.expires_at),
            next_refresh: due.map(|due| due.max(now.latest + wait)),
            updated_at: record.created_at.map(|_| record.written_at),
            quota_used,
            quota_left: config.quota.limit().saturating_sub(quota_used),
            last_error,
        }
    }

    /// Puts `error`, if there is one, in place of any other.
    pub(crate) fn with_error(self, error: Option<Error>) -> Self {
        Self { last_error: error.or(self.last_error), ..self }
    }

    /// Shows that calls are being refused. It comes after any other error, which it adds to.
    pub(crate) fn with_refusal(self, note: Option<RefusedNote>, now: Time) -> Self {
        let Some(note @ RefusedNote { is_certain, .. }) = note else { return self };
        let last_error = match (&self.last_error, is_certain) {
            (Some(fault), _) => {
                fault.with_preface("every call is being refused, and no new token can be had")
            }
            (None, _) if !note.is_recent(now) => return self,
            (None, true) => Error::all_refused(),
            (None, false) => {
                let message = "every call is being refused, but all are on one route that has never \
                               worked here; either Clear has a fault, or that route takes another kind of token";
                Error::new(ErrorKind::Refused, message)
            }
        };
        Self { is_dead: is_certain, last_error: Some(last_error), ..self }
    }

    pub(crate) fn with_dead_token(self, is_dead: bool) -> Self {
        Self { is_dead, ..self }
    }

    pub(crate) fn with_token(self, has_token: bool) -> Self {
        Self { has_token, ..self }
    }

    /// The manager's [name](crate::Builder::name).
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Whether requests can be served.
    pub fn state(&self) -> State {
        match (&self.last_error, self.has_token && !self.is_dead) {
            (Some(_), true) => State::Degraded,
            (Some(_), false) => State::Unavailable,
            (None, _) if self.refreshing => State::Refreshing,
            (None, true) => State::Ready,
            (None, false) => State::Idle,
        }
    }

    /// When the token expires. `None` if there is none, or it has no known expiry.
    pub fn expires_at(&self) -> Option<SystemTime> {
        self.expires_at.map(Into::into)
    }

    /// When the next token request is planned. `None` if only a caller or a 401 will cause one.
    pub fn next_refresh(&self) -> Option<SystemTime> {
        self.next_refresh.map(Into::into)
    }

    /// When the store's record for this secret was last written. `None` if there is no record.
    pub fn updated_at(&self) -> Option<SystemTime> {
        self.updated_at.map(Into::into)
    }

    /// Token requests in the quota's current window, by every manager on this store.
    pub fn quota_used(&self) -> u32 {
        self.quota_used
    }

    /// Token requests left in the current window. The rate limit spreads them out.
    pub fn quota_left(&self) -> u32 {
        self.quota_left
    }

    /// The fault that stands now. It is cleared on recovery, or once no token has been wanted
    /// for six minutes after its back-off. It also says if every call is being refused, until one succeeds,
    /// the token is replaced, or none has been made for eight minutes.
    pub fn last_error(&self) -> Option<&Error> {
        self.last_error.as_ref()
    }
}

impl fmt::Debug for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Status")
            .field("name", &self.name)
            .field("state", &self.state())
            .field("expires_at", &self.expires_at)
            .field("next_refresh", &self.next_refresh)
            .field("quota_used", &self.quota_used)
            .field("quota_left", &self.quota_left)
            .field("last_error", &self.last_error)
            .finish()
    }
}

impl Serialize for Status {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        #[derive(Serialize)]
        struct LastError<'a> {
            kind: ErrorKind,
            message: String,
            status: Option<u16>,
            details: &'a [ErrorDetail],
        }

        let last_error = self.last_error().map(|error| LastError {
            kind: error.kind(),
            message: error.to_string(),
            status: error.status().map(u16::from),
            details: error.details(),
        });
        let mut fields = serializer.serialize_struct("Status", 7)?;
        fields.serialize_field("name", self.name())?;
        fields.serialize_field("state", &self.state())?;
        fields.serialize_field("expires_at", &self.expires_at.map(|time| time.to_string()))?;
        fields.serialize_field("next_refresh", &self.next_refresh.map(|time| time.to_string()))?;
        fields.serialize_field("quota_used", &self.quota_used)?;
        fields.serialize_field("quota_left", &self.quota_left)?;
        fields.serialize_field("last_error", &last_error)?;
        fields.end()
    }
}

impl State {
    pub(crate) fn as_str(self) -> &'static str {
        match self {
            Self::Idle => "idle",
            Self::Ready => "ready",
            Self::Refreshing => "refreshing",
            Self::Degraded => "degraded",
            Self::Unavailable => "unavailable",
        }
    }
}

/// In lower case, as it is serialised.
impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

impl Serialize for State {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}
