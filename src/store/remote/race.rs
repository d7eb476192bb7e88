//! Finds a candidate that works, among a host's addresses or among a store's servers.

use std::{fmt::Display, time::Duration};

use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::time::timeout;
use tower::BoxError;

use crate::error;

/// How long a candidate runs alone before the next starts beside it, as RFC 8305 advises.
const HEAD_START: Duration = Duration::from_millis(250);

/// Tries the candidates in order, without waiting for a silent one to fail. The error has each
/// candidate's failure, under its name if there are several.
///
/// It waits for every attempt to end, because the only good server may also be the slowest. So the
/// attempts, or the caller, need a time limit.
pub(crate) async fn first_to_answer<C, T, F>(
    candidates: Vec<C>,
    attempt: impl Fn(C) -> F,
) -> Result<T, BoxError>
where
    C: Display,
    F: Future<Output = Result<T, BoxError>>,
{
    let label =
        |candidate| if candidates.len() > 1 { format!("{candidate}: ") } else { String::new() };
    let mut failures: Vec<String> = candidates.iter().map(label).collect();
    let (mut waiting, mut running) = (candidates.into_iter().enumerate(), FuturesUnordered::new());
    loop {
        if let Some((index, candidate)) = waiting.next() {
            let attempt = attempt(candidate);
            running.push(async move { (index, attempt.await) });
        }
        match timeout(HEAD_START, running.next()).await {
            Ok(Some((_, Ok(value)))) => return Ok(value),
            Ok(Some((index, Err(error)))) => failures[index] += &error::flatten(&*error),
            Ok(None) => return Err(failures.join("; ").into()),
            Err(_) => {}
        }
    }
}
