//! `retry`: ends the back-off of one workspace, or of every workspace that has a fault.
//!
//! The command makes no business call, so it cannot know that calls now succeed. It says only whether
//! Clear issued a token, and what the store records.

use std::io::{self, Write};

use clear_auth::{ErrorKind, State, Status, TokenManager};
use futures_util::{StreamExt, stream};

use crate::{config::Definition, failure::Failure, report, status::AT_ONCE};

/// Fails if the fault is still there afterwards.
pub async fn one(tokens: &TokenManager, before: &Status) -> Result<String, Failure> {
    let retried = tokens.retry_now().await;
    // The fleet can get a new token only from the store.
    let saved = tokens.shutdown().await;
    retried.and(saved)?;
    let after = tokens.status();
    let is_new = after.quota_used() > before.quota_used();
    let is_faulty =
        after.state() == State::Unavailable || (after.state() == State::Degraded && !is_new);
    if let Some(error) = after.last_error().filter(|_| is_faulty) {
        return Err(error.clone().into());
    }
    if is_new && before.last_error().is_some_and(|error| error.kind() == ErrorKind::Refused) {
        return Ok(
            "Clear issued a new token. Calls were being refused, and only the next one can \
                   show whether that has ended."
                .to_owned(),
        );
    }
    let outcome = match is_new {
        true => "Clear issued a new token.",
        false => "No token was requested, since the one in use is not known to be refused.",
    };
    Ok(format!("{outcome}\n{}", report::table(&after)))
}

/// One workspace's failure does not stop the others, and the first sets the exit code.
pub async fn all(managers: &[(&Definition, Result<TokenManager, Failure>)]) -> Result<(), Failure> {
    let retry_if_faulty = async |tokens: Result<TokenManager, Failure>| {
        let tokens = tokens?;
        let status = tokens.stored_status().await?;
        match status.last_error() {
            Some(_) => one(&tokens, &status).await.map(Some),
            None => Ok(None),
        }
    };
    let retries = managers
        .iter()
        .map(async |(definition, tokens)| (definition, retry_if_faulty(tokens.clone()).await));
    let mut retries = stream::iter(retries).buffered(AT_ONCE);
    let (mut retried, mut failed, mut exit_code) = (0, 0, None);
    while let Some((definition, result)) = retries.next().await {
        match result {
            Ok(None) => {}
            Ok(Some(outcome)) => {
                retried += 1;
                let _ = writeln!(io::stdout(), "{}", definition.about(outcome));
            }
            Err(failure) => {
                failed += 1;
                exit_code.get_or_insert(failure.code);
                let _ = writeln!(io::stderr(), "clear-auth: {}", definition.about(failure.message));
            }
        }
    }
    let others = managers.len() - retried - failed;
    writeln!(
        io::stdout(),
        "{retried} retried, {failed} still failing, {others} with no fault on record"
    )?;
    exit_code.map_or(Ok(()), |code| Err(Failure { code, message: String::new() }))
}
