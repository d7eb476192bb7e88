//! Makes a request's `timeout` cover the whole call.
//!
//! reqwest starts the time-out anew for each try, and does not see the time spent waiting for a
//! token. So the middleware turns the time-out into a deadline when the call begins, limits each wait
//! by that deadline, and gives each try only the time that remains.

use std::time::Duration;

use reqwest::Request;
use tokio::time::{Instant, timeout_at};

use crate::{
    error::{Error, ErrorKind},
    manager::Authorization,
};

/// `None` for a request without a time-out.
#[derive(Clone, Copy)]
pub(super) struct Deadline(Option<Instant>);

impl Deadline {
    #[inline]
    pub fn of(request: &Request) -> Self {
        Self(request.timeout().and_then(|&limit| Instant::now().checked_add(limit)))
    }

    /// Waits for `token` until the deadline, and sets `timeout` to the time that then remains.
    ///
    /// Giving up does not cancel the token request, which the manager's worker owns.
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
