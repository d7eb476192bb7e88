//! What passes between the steps of the gateway's [stack](super::stack).

mod outcome;
mod refusal;

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::{HeaderValue, StatusCode, header};
use http_body_util::{BodyExt, Full, combinators::UnsyncBoxBody};
use serde_json::Value;
use tower::{BoxError, Service, util::BoxCloneSyncService};

pub use self::{
    outcome::{Outcome, Verdict},
    refusal::{Refusal, Sent},
};
use super::workspaces::Caller;
use crate::advice;

pub type Body = UnsyncBoxBody<Bytes, BoxError>;
pub type Request = http::Request<Body>;
pub type Response = http::Response<Body>;
pub type ResponseFuture = BoxFuture<'static, Result<Response, BoxError>>;

/// All the steps together, as a listener serves them.
pub type Stack = BoxCloneSyncService<Request, Response, BoxError>;

/// The bounds that a layer puts on the service beneath it.
pub trait Step:
    Service<Request, Response = Response, Error = BoxError, Future: Send + 'static>
    + Clone
    + Send
    + 'static
{
}

impl<S> Step for S where
    S: Service<Request, Response = Response, Error = BoxError, Future: Send + 'static>
        + Clone
        + Send
        + 'static
{
}

/// The program's end of a connection. The server puts it in each request's extensions.
#[derive(Clone, Default)]
pub struct Peer {
    pub address: Arc<str>,
    pub is_tls: bool,
}

/// What a request's log line shares with the steps beneath it, through the request's extensions.
#[derive(Clone)]
pub struct LogContext {
    pub request_id: Arc<str>,
    /// Set by authentication. It is shared rather than returned, so that the log can name the caller
    /// of a request that never gets an answer.
    pub caller: Arc<OnceLock<Arc<Caller>>>,
}

/// An answer that the gateway makes itself.
pub fn own_answer(
    outcome: Outcome,
    status: StatusCode,
    media_type: &'static str,
    text: String,
) -> Response {
    let mut response = Response::new(Full::from(text).map_err(BoxError::from).boxed_unsync());
    *response.status_mut() = status;
    response.headers_mut().extend([
        (header::CONTENT_TYPE, HeaderValue::from_static(media_type)),
        (header::CACHE_CONTROL, HeaderValue::from_static("no-store")),
    ]);
    response.extensions_mut().insert(Verdict { outcome, note: None });
    response
}

pub fn json_answer(outcome: Outcome, status: StatusCode, body: &Value) -> Response {
    own_answer(outcome, status, "application/json", advice::reword(&body.to_string()).into_owned())
}
