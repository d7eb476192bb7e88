//! Runs code that users supply: transports, stores and callbacks.
//!
//! That code runs in the manager's worker. If it could hang or panic there, no token would ever be
//! refreshed again.

use std::{panic::AssertUnwindSafe, time::Duration};

use futures_util::FutureExt;
use tower::BoxError;

/// Runs `work`, and returns an error if it panics or takes longer than `limit`.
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
