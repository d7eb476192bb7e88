//! The one place where a [`Refusal`] becomes an answer, in Clear's error format, and an outcome.

use std::{
    task::{Context, Poll},
    time::SystemTime,
};

use clear_auth::Error;
use futures_util::TryFutureExt;
use http::{HeaderName, HeaderValue, StatusCode, header};
use serde_json::json;
use tower::{BoxError, Service};

use crate::serve::message::{
    LogContext, Outcome, Refusal, Request, Response, ResponseFuture, Sent, Step, Verdict,
    json_answer,
};

/// `Retry-After` for a fault whose end the manager does not know.
const RETRY_SECONDS: u64 = 5;
const REQUEST_SENT: HeaderName = HeaderName::from_static("x-gateway-request-sent");
const FORWARDED_METHODS: &str = "GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS";

#[derive(Clone)]
pub struct AnswerRefusals<S> {
    inner: S,
}

impl<S> AnswerRefusals<S> {
    pub fn new(inner: S) -> Self {
        Self { inner }
    }
}

impl<S: Step> Service<Request> for AnswerRefusals<S> {
    type Response = Response;
    type Error = BoxError;
    type Future = ResponseFuture;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: Request) -> ResponseFuture {
        let request_id =
            request.extensions().get::<LogContext>().map(|context| context.request_id.clone());
        Box::pin(self.inner.call(request).or_else(async move |error| {
            let refusal = match error.downcast() {
                Ok(refusal) => *refusal,
                Err(other) => Refusal::Unreachable(other.to_string(), Sent::Maybe),
            };
            Ok(answer(&refusal, request_id.as_deref()))
        }))
    }
}

fn answer(refusal: &Refusal, request_id: Option<&str>) -> Response {
    let (outcome, mut status, code) = classify(refusal);
    let message = refusal.to_string();
    let mut errors = json!([{
        "error_code": code,
        "error_message": message,
        "error_source": "GATEWAY",
        "error_id": request_id,
    }]);
    match refusal {
        Refusal::Unreachable(_, sent) | Refusal::TimedOut(_, sent) => {
            errors[0]["request_sent"] = sent.name().into();
        }
        // If Clear refused the gateway's own token request, the program gets what Clear would have told it.
        Refusal::NoTokenToIssue(fault) => {
            if let Some(refused) = fault.status().filter(|status| status.as_u16() >= 400) {
                status = refused;
                if !fault.details().is_empty() {
                    errors = json!(fault.details());
                }
            }
        }
        _ => {}
    }
    let mut response = json_answer(outcome, status, &json!({ "errors": errors }));
    response.headers_mut().extend(headers(refusal));
    response.extensions_mut().insert(Verdict { outcome, note: Some(message) });
    response
}

fn classify(refusal: &Refusal) -> (Outcome, StatusCode, &'static str) {
    use Outcome::{Rejected, Unauthorized, UpstreamFailed};
    use StatusCode as Status;

    match refusal {
        Refusal::SecretMissing => (Unauthorized, Status::UNAUTHORIZED, "CLI-SEC-001"),
        Refusal::SecretRejected => (Unauthorized, Status::UNAUTHORIZED, "CLI-SEC-002"),
        Refusal::NoKey => (Unauthorized, Status::UNAUTHORIZED, "GATEWAY-KEY"),
        Refusal::Forbidden => (Rejected, Status::FORBIDDEN, "GATEWAY-FORBIDDEN"),
        Refusal::OverRate(_) => (Rejected, Status::TOO_MANY_REQUESTS, "GATEWAY-RATE"),
        Refusal::Tunnel | Refusal::Trace | Refusal::TokenRequestNotGet => {
            (Rejected, Status::METHOD_NOT_ALLOWED, "GATEWAY-REQUEST")
        }
        Refusal::NotAPath | Refusal::BrokenBody => {
            (Rejected, Status::BAD_REQUEST, "GATEWAY-REQUEST")
        }
        Refusal::SlowBody => (Rejected, Status::REQUEST_TIMEOUT, "GATEWAY-REQUEST"),
        Refusal::TooManyCalls | Refusal::NoRoomForRetry => {
            (Rejected, Status::SERVICE_UNAVAILABLE, "GATEWAY-BUSY")
        }
        // Not 401, on which a program would ask for a token and try again without end.
        Refusal::NoToken(_) | Refusal::NoTokenToIssue(_) | Refusal::NotLoaded(_) => {
            (Outcome::NoToken, Status::SERVICE_UNAVAILABLE, "GATEWAY-NO-TOKEN")
        }
        Refusal::Unreachable(..) => (UpstreamFailed, Status::BAD_GATEWAY, "GATEWAY-UPSTREAM"),
        Refusal::TimedOut(..) => (UpstreamFailed, Status::GATEWAY_TIMEOUT, "GATEWAY-UPSTREAM"),
    }
}

fn headers(refusal: &Refusal) -> Vec<(HeaderName, HeaderValue)> {
    let text = HeaderValue::from_static;
    match refusal {
        Refusal::Tunnel | Refusal::Trace => vec![(header::ALLOW, text(FORWARDED_METHODS))],
        Refusal::TokenRequestNotGet => vec![(header::ALLOW, text("GET"))],
        Refusal::TooManyCalls => {
            vec![(header::RETRY_AFTER, 1.into()), (header::CONNECTION, text("close"))]
        }
        Refusal::OverRate(wait) => vec![(header::RETRY_AFTER, (wait.as_secs() + 1).into())],
        Refusal::NotLoaded(_) => vec![(header::RETRY_AFTER, RETRY_SECONDS.into())],
        Refusal::NoRoomForRetry => vec![(header::RETRY_AFTER, 1.into())],
        Refusal::NoToken(fault) | Refusal::NoTokenToIssue(fault) => {
            vec![(header::RETRY_AFTER, seconds_until_retry(fault).into())]
        }
        Refusal::Unreachable(_, sent) | Refusal::TimedOut(_, sent) => {
            vec![(REQUEST_SENT, text(sent.name()))]
        }
        _ => Vec::new(),
    }
}

fn seconds_until_retry(fault: &Error) -> u64 {
    let wait = |time: SystemTime| time.duration_since(SystemTime::now()).unwrap_or_default();
    fault.retry_at().map_or(RETRY_SECONDS, |time| wait(time).as_secs() + 1)
}
