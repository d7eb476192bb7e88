//! What a connection asks of the code that answers its requests, and what it offers that code.

use std::sync::Arc;

use http::Request;

use super::Upload;
use crate::serve::{
    observe::access::{AccessLog, Entry},
    reply::{Answer, Refusal},
    workspaces::Caller,
};

/// Answers the requests that arrive on a listener's connections.
pub trait Handler: Send + Sync + 'static {
    fn access_log(&self) -> &Arc<AccessLog>;

    /// `request` is lent, because it is large and would be copied by every call that passed it on.
    fn answer(
        &self,
        request: &mut Request<Upload>,
        exchange: &mut Exchange,
    ) -> impl Future<Output = Result<Answer, Refusal>> + Send;
}

/// The circumstances of one request.
pub struct Exchange {
    /// Whether the connection is past `--max-connections`.
    pub over_limit: bool,
    pub is_tls: bool,
    pub(super) entry: Entry,
}

impl Exchange {
    /// Names the request's workspace and key in its log line and its metrics.
    pub fn identify(&mut self, caller: &Arc<Caller>) {
        self.entry.identify(caller.clone());
    }
}
