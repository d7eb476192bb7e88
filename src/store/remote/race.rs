//! Finds the one that works among several addresses or servers.

use std::{fmt::Display, time::Duration};

use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::time::timeout;
use tower::BoxError;

use crate::error;

/// How long each has to itself, as RFC 8305 advises for addresses.
const HEAD_START: Duration = Duration::from_millis(250);

/// Once every candidate has started and one has failed, how long the silent ones are waited for.
/// That failure may be a wrong password, which the caller should hear of before it gives up.
const LAST_CALL: Duration = Duration::from_secs(2);

/// Tries the candidates in order, without waiting for a silent one to fail. The error has each
/// one's failure, under its name if there are several.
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
    let labels: Vec<String> = candidates.iter().map(label).collect();
    let mut failures: Vec<Option<String>> = vec![None; labels.len()];
    let (mut waiting, mut running) = (candidates.into_iter().enumerate(), FuturesUnordered::new());
    loop {
        if let Some((index, candidate)) = waiting.next() {
            let attempt = attempt(candidate);
            running.push(async move { (index, attempt.await) });
        }
        let patience = match waiting.len() {
            0 if failures.iter().any(Option::is_some) => LAST_CALL,
            0 => Duration::MAX,
            _ => HEAD_START,
        };
        match timeout(patience, running.next()).await {
            Ok(Some((_, Ok(value)))) => return Ok(value),
            Ok(Some((index, Err(error)))) => failures[index] = Some(error::flatten(&*error)),
            _ if waiting.len() == 0 => break,
            _ => {}
        }
    }
    let describe = |(label, failure): (String, Option<String>)| {
        label + failure.as_deref().unwrap_or("no answer")
    };
    Err(labels.into_iter().zip(failures).map(describe).collect::<Vec<_>>().join("; ").into())
}
