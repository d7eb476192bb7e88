//! The crate's error type.
//!
//! One failed token request is reported to many callers, and to other replicas through the store. So
//! an [`Error`] is plain data that can be cloned and saved, and never wraps another error.
//!
//! [`failure`] adds what the manager needs to know about a failed token request. [`find`] lets users
//! recover an `Error` from inside other crates' errors.

mod failure;
mod find;

use std::{fmt, sync::Arc, time::SystemTime};

use http::StatusCode;
use serde::{Deserialize, Serialize};
use tokio::runtime::Handle;

pub(crate) use self::failure::{Failure, RetryAfter};
use crate::util::time::Time;

/// Why no token is available, or why a 401 was not retried.
///
/// Cheap to clone. Its text says what happened and what to do, and holds no secret or token.
/// The text of an underlying error is included in it, after the same check for credentials.
///
/// # Example
///
/// ```
/// use clear_auth::{Error, ErrorKind};
///
/// fn needs_an_admin(error: &tower::BoxError) -> bool {
///     matches!(
///         error.downcast_ref::<Error>().map(Error::kind),
///         Some(ErrorKind::SecretRejected | ErrorKind::IpNotAllowed),
///     )
/// }
/// ```
#[derive(Clone)]
pub struct Error {
    report: Arc<Report>,
    retry_at: Option<SystemTime>,
    /// Serves as this error's `source`; see [`find`].
    marker: find::Marker,
}

/// The part of an [`Error`] that is the same for every caller and replica, and can be stored.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Report {
    pub kind: ErrorKind,
    pub message: String,
    pub status: Option<u16>,
    pub details: Vec<ErrorDetail>,
}

/// The class of an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ErrorKind {
    /// A setting is missing or unusable.
    Config,
    /// `CLI-SEC-001`: the secret header did not reach Clear.
    SecretMissing,
    /// `CLI-SEC-002`: the secret is wrong, or its API client was deleted.
    SecretRejected,
    /// `CLI-SEC-003`: this IP address is not on the API client's allow-list.
    IpNotAllowed,
    /// Clear answered 429, or another request now would endanger the quota.
    Quota,
    /// Clear answered with a 5xx status.
    Server,
    /// Clear could not be reached, or its reply was lost.
    Transport,
    /// The reply held neither a token nor a documented error.
    BadReply,
    /// The store failed, or holds a record from a later release.
    Store,
    /// No token came within the [wait limit](crate::Builder::max_wait).
    Timeout,
    /// A request got 401, and the evidence says that a new token would not help. If every call is being
    /// refused, and not just this route, the error has a [`retry_at`](Error::retry_at).
    Refused,
    /// A request got 401, and its streamed body cannot be sent again. The token was renewed.
    BodyNotReplayable,
    /// A request was answered with a redirect, and the request that followed was refused. The first
    /// may have taken effect, so it was not sent again.
    Redirected,
    /// A token was needed after [`shutdown`](crate::TokenManager::shutdown).
    Shutdown,
}

/// One entry of the `errors` list in a reply from Clear.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ErrorDetail {
    pub(crate) error_code: Option<String>,
    pub(crate) error_message: Option<String>,
    pub(crate) error_source: Option<String>,
    pub(crate) error_id: Option<String>,
}

impl Error {
    pub(crate) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self::from_report(Report {
            kind,
            message: message.into(),
            status: None,
            details: Vec::new(),
        })
    }

    /// An error about a setting. `problem` continues the sentence that `setting` starts. It must not
    /// quote the value, because a user may have put a secret in the wrong setting.
    pub(crate) fn config(setting: &str, problem: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Config, format!("{setting} {problem}"))
    }

    /// Calls that used to work are refused, and none has succeeded since.
    pub(crate) fn all_refused() -> Self {
        let message = "every call is being refused; either Clear has a fault, or another system keeps \
                       revoking the token by using the same secret";
        Self::new(ErrorKind::Refused, message)
    }

    pub(crate) fn from_report(report: Report) -> Self {
        Self { report: Arc::new(report), retry_at: None, marker: find::Marker::default() }
    }

    pub(crate) fn report(&self) -> &Report {
        &self.report
    }

    pub(crate) fn with_advice(&self, advice: &str) -> Self {
        let message = format!("{}; {advice}", self.report.message);
        Self::from_report(Report { message, ..self.report().clone() })
    }

    pub(crate) fn with_preface(&self, preface: &str) -> Self {
        let message = format!("{preface}: {}", self.report.message);
        Self {
            retry_at: self.retry_at,
            ..Self::from_report(Report { message, ..self.report().clone() })
        }
    }

    pub(crate) fn with_retry_at(mut self, time: SystemTime) -> Self {
        self.retry_at = Some(time);
        self
    }

    /// The class of this error, to match on.
    pub fn kind(&self) -> ErrorKind {
        self.report.kind
    }

    /// The status of the token endpoint's reply, if there was one.
    pub fn status(&self) -> Option<StatusCode> {
        StatusCode::from_u16(self.report.status?).ok()
    }

    /// The errors that Clear listed in its reply, up to eight.
    pub fn details(&self) -> &[ErrorDetail] {
        &self.report.details
    }

    /// Whether the same call may succeed later with nobody's help, and so is worth retrying.
    ///
    /// [`retry_at`](Self::retry_at) says when, if that is known. An earlier retry costs no quota.
    pub fn is_transient(&self) -> bool {
        use ErrorKind::*;

        match self.kind() {
            Quota | Server | Transport | Store | Timeout | BodyNotReplayable => true,
            // A 401 or 403 without one of Clear's codes is a proxy or firewall refusing us, and it
            // will go on doing so.
            BadReply => !matches!(self.report.status, Some(401 | 403)),
            Refused => self.retry_at.is_some(),
            Config | SecretMissing | SecretRejected | IpNotAllowed | Redirected | Shutdown => false,
        }
    }

    /// When the next token request may be made, by this machine's clock.
    pub fn retry_at(&self) -> Option<SystemTime> {
        self.retry_at
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.report.message)?;
        match self.retry_at {
            Some(time) => write!(f, " (next try at {})", Time::from(time)),
            None => Ok(()),
        }
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Error")
            .field("kind", &self.kind())
            .field("message", &self.to_string())
            .finish_non_exhaustive()
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        Some(self.marker.of(self))
    }
}

impl ErrorDetail {
    /// Clear's `error_code`, such as `CLI-SEC-002`.
    pub fn code(&self) -> Option<&str> {
        self.error_code.as_deref()
    }

    /// Clear's `error_message`.
    pub fn message(&self) -> Option<&str> {
        self.error_message.as_deref()
    }

    /// Clear's `error_source`.
    pub fn source(&self) -> Option<&str> {
        self.error_source.as_deref()
    }

    /// Clear's `error_id`, which their support asks for.
    pub fn id(&self) -> Option<&str> {
        self.error_id.as_deref()
    }
}

/// Returns the current runtime, or an error outside one, where Tokio's timers would panic.
pub(crate) fn require_runtime() -> Result<Handle, Error> {
    Handle::try_current().map_err(|_| Error::config("clear-auth", "needs a Tokio runtime"))
}

/// An error and its sources, outermost first.
pub(crate) fn chain<'a>(
    error: &'a (dyn std::error::Error + 'static),
) -> impl Iterator<Item = &'a (dyn std::error::Error + 'static)> {
    std::iter::successors(Some(error), |error| error.source())
}

/// Joins an error and its sources on one line, leaving out a source that its parent already quotes.
pub(crate) fn flatten(error: &(dyn std::error::Error + 'static)) -> String {
    let mut parts: Vec<String> =
        chain(error).filter(|cause| !cause.is::<find::Marked>()).map(ToString::to_string).collect();
    parts.dedup_by(|inner, outer| outer.contains(inner.as_str()));
    parts.join(": ")
}
