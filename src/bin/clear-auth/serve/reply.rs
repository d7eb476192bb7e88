//! What a request can end in: an [`Answer`], or a [`Refusal`] of the gateway's own, which becomes an
//! answer in Clear's error format. Each has an [`Outcome`] for the log and the metrics.

use std::time::SystemTime;

use bytes::Bytes;
use clear_auth::Error;
use http::{HeaderValue, Response, StatusCode, header};
use http_body_util::{Either, Full, combinators::UnsyncBoxBody};
use serde_json::{Value, json};
use tower::BoxError;

/// `Retry-After` for a fault whose end the manager does not know.
const RETRY_SECONDS: u64 = 5;
const REQUEST_SENT: header::HeaderName = header::HeaderName::from_static("x-gateway-request-sent");

/// Clear's body, or the gateway's own.
pub type Content = Either<UnsyncBoxBody<Bytes, BoxError>, Full<Bytes>>;

pub struct Answer {
    pub outcome: Outcome,
    pub response: Response<Content>,
    /// For the log.
    pub note: Option<String>,
}

/// What became of a request, for the log and the metrics.
#[derive(Clone, Copy)]
pub enum Outcome {
    Forwarded,
    KeyIssued,
    Monitoring,
    Unauthorized,
    Rejected,
    NoToken,
    UpstreamFailed,
    /// Clear began its answer, which then stalled or broke off.
    ReplyFailed,
    Abandoned,
}

pub enum Refusal {
    SecretMissing,
    SecretRejected,
    NoKey,
    Method { allowed: &'static str },
    NotAPath,
    BrokenBody,
    SlowBody,
    TooManyConnections,
    NoToken(Error),
    Unreachable(String, Sent),
    TimedOut(String, Sent),
}

/// Whether a request that got no answer may have taken effect at Clear.
#[derive(Clone, Copy)]
pub enum Sent {
    No,
    Maybe,
}

impl Sent {
    fn name(self) -> &'static str {
        match self {
            Self::No => "no",
            Self::Maybe => "maybe",
        }
    }
}

impl Outcome {
    /// In the order of the variants.
    pub const NAMES: [&str; 9] = [
        "forwarded",
        "key_issued",
        "monitoring",
        "unauthorized",
        "rejected",
        "no_token",
        "upstream_failed",
        "reply_failed",
        "abandoned",
    ];

    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize]
    }
}

impl Answer {
    pub fn own(
        outcome: Outcome,
        status: StatusCode,
        media_type: &'static str,
        body: String,
    ) -> Self {
        let mut response = Response::new(Either::Right(body.into()));
        *response.status_mut() = status;
        response.headers_mut().extend([
            (header::CONTENT_TYPE, HeaderValue::from_static(media_type)),
            (header::CACHE_CONTROL, HeaderValue::from_static("no-store")),
        ]);
        Self { outcome, response, note: None }
    }

    pub fn json(outcome: Outcome, status: StatusCode, body: &Value) -> Self {
        Self::own(outcome, status, "application/json", body.to_string())
    }
}

impl From<Refusal> for Answer {
    fn from(refusal: Refusal) -> Self {
        let (outcome, status, code) = refusal.class();
        let message = refusal.message();
        let id = match &refusal {
            Refusal::NoToken(fault) => fault.details().iter().find_map(|it| it.id()),
            _ => None,
        };
        let mut error = json!({
            "error_code": code,
            "error_message": message,
            "error_source": "GATEWAY",
            "error_id": id,
        });
        if let Refusal::Unreachable(_, sent) | Refusal::TimedOut(_, sent) = &refusal {
            error["request_sent"] = sent.name().into();
        }
        let mut answer = Self::json(outcome, status, &json!({ "errors": [error] }));
        answer.response.headers_mut().extend(refusal.header());
        Self { note: Some(message), ..answer }
    }
}

impl Refusal {
    fn class(&self) -> (Outcome, StatusCode, &'static str) {
        use Outcome::*;
        use StatusCode as Status;

        match self {
            Self::SecretMissing => (Unauthorized, Status::UNAUTHORIZED, "CLI-SEC-001"),
            Self::SecretRejected => (Unauthorized, Status::UNAUTHORIZED, "CLI-SEC-002"),
            Self::NoKey => (Unauthorized, Status::UNAUTHORIZED, "GATEWAY-KEY"),
            Self::Method { .. } => (Rejected, Status::METHOD_NOT_ALLOWED, "GATEWAY-REQUEST"),
            Self::NotAPath | Self::BrokenBody => (Rejected, Status::BAD_REQUEST, "GATEWAY-REQUEST"),
            Self::SlowBody => (Rejected, Status::REQUEST_TIMEOUT, "GATEWAY-REQUEST"),
            Self::TooManyConnections => (Rejected, Status::SERVICE_UNAVAILABLE, "GATEWAY-BUSY"),
            // Not 401, on which a program would ask for a token and try again without end.
            Self::NoToken(_) => (NoToken, Status::SERVICE_UNAVAILABLE, "GATEWAY-NO-TOKEN"),
            Self::Unreachable(..) => (UpstreamFailed, Status::BAD_GATEWAY, "GATEWAY-UPSTREAM"),
            Self::TimedOut(..) => (UpstreamFailed, Status::GATEWAY_TIMEOUT, "GATEWAY-UPSTREAM"),
        }
    }

    fn message(&self) -> String {
        match self {
            Self::SecretMissing => "the client secret's header is missing or empty",
            Self::SecretRejected => "the client secret is not the one that this gateway has",
            Self::NoKey => {
                "the gateway key is missing or wrong; this gateway's token endpoint gives it"
            }
            Self::Method { .. } => "the gateway does not allow this method here",
            Self::NotAPath => "the request's target is not a path",
            Self::BrokenBody => "the request's body is malformed or ended early",
            Self::SlowBody => "the request's body stalled",
            Self::TooManyConnections => "the gateway has too many connections",
            Self::NoToken(fault) => return format!("the gateway has no token for Clear: {fault}"),
            Self::Unreachable(cause, _) | Self::TimedOut(cause, _) => cause,
        }
        .to_owned()
    }

    fn header(&self) -> Option<(header::HeaderName, HeaderValue)> {
        match self {
            Self::Method { allowed } => Some((header::ALLOW, HeaderValue::from_static(allowed))),
            Self::TooManyConnections => Some((header::RETRY_AFTER, 1.into())),
            Self::Unreachable(_, sent) | Self::TimedOut(_, sent) => {
                Some((REQUEST_SENT, HeaderValue::from_static(sent.name())))
            }
            Self::NoToken(fault) => {
                let wait =
                    |time: SystemTime| time.duration_since(SystemTime::now()).unwrap_or_default();
                let seconds =
                    fault.retry_at().map_or(RETRY_SECONDS, |time| wait(time).as_secs() + 1);
                Some((header::RETRY_AFTER, seconds.into()))
            }
            _ => None,
        }
    }
}
