//! `token`, `status`, `rotate` and `retry`: the subcommands that do one thing with the shared token.
//!
//! A token that Clear has issued is the only live one, so none of them exits with a token request
//! in flight, not even on a signal.

use std::{
    io::{self, Read, Write},
    slice,
    time::Duration,
};

use clear_auth::{Builder, Error, State, StoreOutage, Token, TokenManager};
use futures_util::future::join_all;
use serde_json::Value;

use crate::{
    advice,
    config::{Config, Definition, Owners, Selection, Stores},
    failure::Failure,
    report, retry,
    signals::{Hangup, Signals},
    status, warnings,
};

/// Enough to take over from a dead replica (20 s) and then wait for a slow Clear (60 s).
const MAX_WAIT: Duration = Duration::from_secs(90);
/// Far more than any token.
const MAX_INPUT: u64 = 16 * 1024;

#[derive(clap::Subcommand)]
pub enum Task {
    /// Print the shared token. Asks Clear only if there is no good one
    Token {
        /// Print one JSON object, with the expiry
        #[arg(long)]
        json: bool,
        /// Read a token that got 401 from standard input, and print the one to retry with
        #[arg(long)]
        refused: bool,
        #[command(flatten)]
        selection: Selection,
    },
    /// Show the token's state and the quota. Never asks Clear or shows the token
    Status {
        /// Print one JSON object, or an array of them for a whole config file
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        selection: Selection,
    },
    /// Replace a leaked token for the whole fleet, within the budget
    Rotate(Selection),
    /// End the back-off once its cause is fixed, in each workspace with a fault. Revokes no good token
    Retry(Selection),
}

pub async fn run(task: Task) -> Result<(), Failure> {
    warnings::hold();
    let (Task::Token { selection, .. }
    | Task::Status { selection, .. }
    | Task::Rotate(selection)
    | Task::Retry(selection)) = &task;
    let Config { workspaces: all, warnings } = selection.load()?;
    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    let mut stores = Stores::default();
    match task {
        Task::Status { json, .. } if selection.is_whole_file() => {
            let managers =
                all.iter().map(|definition| (definition, manager(definition, &mut stores)));
            return status::print_all(managers.collect(), json).await;
        }
        Task::Retry(_) if selection.is_whole_file() && all.len() > 1 => {
            let owners = Owners::of_secrets(&all);
            let mut manager = |definition| {
                owners.check_secret(definition)?;
                manager(definition, &mut stores)
            };
            let managers =
                Vec::from_iter(all.iter().map(|definition| (definition, manager(definition))));
            let built =
                Vec::from_iter(managers.iter().filter_map(|(_, tokens)| tokens.clone().ok()));
            return until_signal(&built, retry::all(&managers)).await;
        }
        _ => {}
    }
    let definition = selection.one_of(&all)?;
    run_on(definition, &all, &task).await.map_err(|failure| definition.locate(failure))
}

async fn run_on(definition: &Definition, all: &[Definition], task: &Task) -> Result<(), Failure> {
    let tokens = manager(definition, &mut Stores::default())?;
    if all.len() > 1 && !matches!(task, Task::Status { .. }) {
        Owners::of_secrets(all).check_secret(definition)?;
    }
    let refused = matches!(task, Task::Token { refused: true, .. }).then(read_token).transpose()?;

    let output =
        until_signal(slice::from_ref(&tokens), execute(task, refused, definition, &tokens)).await?;
    Ok(writeln!(io::stdout(), "{output}")?)
}

/// Runs `work`, which may request tokens through `managers`, unless a signal stops it.
async fn until_signal<T>(
    managers: &[TokenManager],
    work: impl Future<Output = Result<T, Failure>>,
) -> Result<T, Failure> {
    let (mut signals, mut hangup) = (Signals::catch()?, Hangup::catch_unless_ignored()?);
    let code = tokio::select! {
        result = work => return result,
        code = signals.next() => code,
        () = hangup.next() => Hangup::EXIT_CODE,
    };
    Err(stop(managers, &mut signals, code).await)
}

fn manager(definition: &Definition, stores: &mut Stores) -> Result<TokenManager, Failure> {
    // The settings may be those of an app that goes on without its store. A run that did so would
    // revoke that app's token, and exit before its request could be counted.
    let adjust = |builder: Builder| builder.max_wait(MAX_WAIT).store_outage(StoreOutage::Wait);
    let tokens = definition.manager(stores, adjust)?;
    // Without a secret no token is ever requested, so none can be revoked.
    if !tokens.has_shared_store() && definition.has_secret() {
        return Err(Failure::usage(format!(
            "{} is not set. Without the store that your apps use, this command cannot see their \
             token, and a new one would revoke it",
            definition.label("token_store"),
        )));
    }
    Ok(tokens)
}

async fn execute(
    task: &Task,
    refused: Option<Token>,
    definition: &Definition,
    tokens: &TokenManager,
) -> Result<String, Failure> {
    if matches!(task, Task::Retry(_) | Task::Rotate(_)) || refused.is_some() {
        expect_record(task, definition, tokens).await?;
    }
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
            if *json { report::token_json(&token) } else { token.expose().to_owned() }
        }
        Task::Status { json: false, .. } => report::table(&tokens.stored_status().await?),
        Task::Status { json: true, .. } => advice::reword(
            &serde_json::to_string(&tokens.stored_status().await?).map_err(io::Error::from)?,
        )
        .into_owned(),
        Task::Rotate(_) => {
            let rotated = tokens.rotate().await;
            // The fleet can get the new token only from the store.
            let saved = tokens.shutdown().await;
            rotated.and(saved)?;
            format!("The token was replaced.\n{}", report::table(&tokens.status()))
        }
        Task::Retry(_) => retry::one(tokens, &tokens.stored_status().await?).await?,
    })
}

/// For the tasks that act on an earlier token or fault. If the store has no record of one, it is
/// probably not the apps' store, and a token request would revoke the apps' token.
///
/// `retry` then stops, as it has no back-off to end. The others only warn: a leaked or dead token
/// must still be replaceable after a store has lost its record.
async fn expect_record(
    task: &Task,
    definition: &Definition,
    tokens: &TokenManager,
) -> Result<(), Failure> {
    if !definition.has_secret() || tokens.stored_status().await?.updated_at().is_some() {
        return Ok(());
    }
    let (store, url) = (definition.label("token_store"), definition.label("base_url"));
    let advice = format!("check that {store}, {url} and the secret are the same as the apps'");
    if let Task::Retry(_) = task {
        return Err(Failure::usage(format!(
            "found no record for this secret in the store, so there is no back-off to end and \
             nothing was requested; {advice}"
        )));
    }
    tracing::warn!("found no record for this secret in the store, and started one; {advice}");
    Ok(())
}

/// Saves any token that is on its way. SIGHUP does not count as a second signal, because a closed
/// terminal sends it twice: once from the shell and once from the kernel.
async fn stop(managers: &[TokenManager], signals: &mut Signals, code: u8) -> Failure {
    if managers.iter().any(|tokens| tokens.status().state() == State::Refreshing) {
        let note = "waiting to save the token on its way; a second signal abandons it";
        let _ = writeln!(io::stderr(), "clear-auth: {note}");
    }
    let message = tokio::select! {
        saved = join_all(managers.iter().map(TokenManager::shutdown)) => match saved.into_iter().collect() {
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
