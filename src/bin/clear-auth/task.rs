//! `token`, `status`, `rotate` and `retry`.
//!
//! A token that Clear has issued is the only live one, so none of them exits with a token request
//! in flight, not even on a signal.

use std::{
    io::{self, Read, Write},
    time::Duration,
};

use clear_auth::{Builder, Error, State, StoreOutage, Token, TokenManager};
use serde_json::Value;

use crate::{arguments::Task, failure::Failure, report, signals::Signals, variables, warnings};

/// Enough to take over from a dead replica (20 s) and then wait for a slow Clear (60 s).
const MAX_WAIT: Duration = Duration::from_secs(90);
/// Far more than any token.
const MAX_INPUT: u64 = 16 * 1024;

pub async fn run(task: Task) -> Result<(), Failure> {
    warnings::hold();
    // The variables may be those of an app that goes on without its store. A run that did so would
    // revoke that app's token, and exit before its request could be counted.
    let tokens = Builder::from_env()?.max_wait(MAX_WAIT).store_outage(StoreOutage::Wait).build()?;
    // Without a secret no token is ever requested, so none can be revoked.
    if !tokens.has_shared_store() && variables::client_secret()?.is_some() {
        return Err(Failure::usage(
            "CLEAR_TOKEN_STORE is not set. Without the store that your apps use, this command \
             cannot see their token, and a new one would revoke it",
        ));
    }
    let refused = matches!(task, Task::Token { refused: true, .. }).then(read_token).transpose()?;

    let mut signals = Signals::catch()?;
    let output = tokio::select! {
        output = execute(task, refused, &tokens) => output?,
        code = signals.next() => return Err(stop(&tokens, &mut signals, code).await),
    };
    Ok(writeln!(io::stdout(), "{output}")?)
}

async fn execute(
    task: Task,
    refused: Option<Token>,
    tokens: &TokenManager,
) -> Result<String, Failure> {
    Ok(match task {
        Task::Token { json, .. } => {
            let token = match refused {
                Some(refused) => tokens.report_refused(&refused).await,
                None => tokens.settled_token().await,
            };
            // A token that could not be saved is still the only live one.
            if let Err(error) = tokens.shutdown().await {
                let _ = writeln!(io::stderr(), "clear-auth: {error}");
            }
            let token = token?;
            if json { report::token_json(&token) } else { token.expose().to_owned() }
        }
        Task::Status { json: false } => report::table(&tokens.stored_status().await?),
        Task::Status { json: true } => {
            serde_json::to_string(&tokens.stored_status().await?).map_err(io::Error::from)?
        }
        Task::Rotate => {
            let rotated = tokens.rotate().await;
            format!("The token was replaced.\n{}", save(tokens, rotated).await?)
        }
        Task::Retry => {
            let retried = tokens.retry_now().await;
            format!("The back-off has ended.\n{}", save(tokens, retried).await?)
        }
    })
}

/// Saves a new token, which the fleet cannot get otherwise, and gives the status.
async fn save(tokens: &TokenManager, token: Result<Token, Error>) -> Result<String, Error> {
    let saved = tokens.shutdown().await;
    token.and(saved).map(|()| report::table(&tokens.status()))
}

async fn stop(tokens: &TokenManager, signals: &mut Signals, code: u8) -> Failure {
    if tokens.status().state() == State::Refreshing {
        let note = "waiting to save the token on its way; a second signal abandons it";
        let _ = writeln!(io::stderr(), "clear-auth: {note}");
    }
    let message = tokio::select! {
        saved = tokens.shutdown() => match saved {
            Ok(()) => "stopped by a signal".to_owned(),
            Err(error) => format!("stopped by a signal; {error}"),
        },
        _ = signals.next() => "stopped by a second signal".to_owned(),
    };
    Failure { code, message }
}

fn read_token() -> Result<Token, Failure> {
    let unusable = |cause: &dyn std::fmt::Display| {
        Failure::usage(format!("--refused needs the refused token on standard input: {cause}"))
    };
    let mut text = String::new();
    io::stdin().take(MAX_INPUT).read_to_string(&mut text).map_err(|error| unusable(&error))?;
    // As `token --json` prints it.
    let json: Value = serde_json::from_str(&text).unwrap_or_default();
    json["access_token"].as_str().unwrap_or(&text).parse().map_err(|error: Error| unusable(&error))
}
