//! Extends a request's `timeout` over its waits for a token, which reqwest does not see.

use std::time::Duration;

use reqwest::Request;
use tokio::time::{Instant, timeout_at};

use crate::{
    error::{Error, ErrorKind},
    manager::Authorization,
};

#[derive(Clone, Copy)]
pub(super) struct Deadline(Option<Instant>);

impl Deadline {
    #[inline]
    pub fn of(request: &Request) -> Self {
        Self(request.timeout().and_then(|&limit| Instant::now().checked_add(limit)))
    }

    /// Waits for a token, and leaves in `timeout` the time that remains. The token request goes on
    /// without a caller that gives up.
    pub async fn wait(
        self,
        token: impl Future<Output = Result<Authorization, Error>>,
        timeout: &mut Option<Duration>,
    ) -> Result<Authorization, Error> {
        let Some(deadline) = self.0 else {
            return token.await;
        };
        let authorization = timeout_at(deadline, token).await.map_err(|_| {
            let message = "the request timed out while it waited for a token; the manager is \
                           still trying, and its status says more";
            Error::new(ErrorKind::Timeout, message)
        })??;
        *timeout = Some(deadline.saturating_duration_since(Instant::now()));
        Ok(authorization)
    }
}
