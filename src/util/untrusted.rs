//! Runs code that is not ours: transports, stores and callbacks.

use std::{panic::AssertUnwindSafe, time::Duration};

use futures_util::FutureExt;
use tokio::runtime::Handle;
use tower::BoxError;

use crate::error::Error;

/// Tokio's timers would panic without one.
pub(crate) fn require_runtime() -> Result<Handle, Error> {
    Handle::try_current().map_err(|_| Error::config("clear-auth", "needs a Tokio runtime"))
}

/// Runs `work`, and turns a hang or a panic into an error.
pub(crate) async fn bounded<T>(
    limit: Duration,
    work: impl Future<Output = Result<T, BoxError>>,
) -> Result<T, BoxError> {
    match tokio::time::timeout(limit, AssertUnwindSafe(work).catch_unwind()).await {
        Ok(Ok(result)) => result,
        Ok(Err(_)) => Err("it panicked".into()),
        Err(_) => Err(format!("no answer within {limit:?}").into()),
    }
}
