//! What a connection asks of the code that answers its requests, and what it offers that code.

use std::sync::Arc;

use http::Request;
use hyper::body::Incoming;

use super::Activity;
use crate::serve::{
    access::{AccessLog, Caller, Entry},
    reply::{Answer, Refusal},
};

/// Answers the requests that arrive on a listener's connections.
pub trait Handler: Send + Sync + 'static {
    fn access_log(&self) -> &Arc<AccessLog>;

    fn answer(
        &self,
        request: Request<Incoming>,
        exchange: &mut Exchange<'_>,
    ) -> impl Future<Output = Result<Answer, Refusal>> + Send;
}

/// The circumstances of one request.
pub struct Exchange<'a> {
    /// Whether the connection is past `--max-connections`.
    pub over_limit: bool,
    pub is_tls: bool,
    pub activity: &'a Activity,
    pub(super) entry: Entry,
}

impl Exchange<'_> {
    /// Names the request's workspace and key in its log line and its metrics.
    pub fn identify(&mut self, caller: &Arc<Caller>) {
        self.entry.identify(caller.clone());
    }
}
