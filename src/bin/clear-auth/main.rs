//! The `clear-auth` command: the fleet's token, for operators and scripts.

#![forbid(unsafe_code)]

mod failure;
mod report;
mod warnings;

use std::{
    io::{self, Write},
    process::ExitCode,
    time::{Duration, Instant},
};

use clap::{Parser, Subcommand, error::ErrorKind as Misuse};
use clear_auth::{Error, ErrorKind, TokenManager};

use self::failure::Failure;

const HELP: &str = "\
Set up by the same variables as the app:
  CLEAR_BASE_URL        Required
  CLEAR_CLIENT_SECRET   Required, or CLEAR_CLIENT_SECRET_FILE
  CLEAR_TOKEN_STORE     Required: the app's folder, or its redis:// or rediss:// URL
  CLEAR_TOKEN_QUOTA     288/day by default
  CLEAR_TOKEN_URL, CLEAR_CA_FILE, HTTPS_PROXY, NO_PROXY

Exit codes:
  0  Done
  1  Clear or the network failed, or something else did
  2  The arguments or variables are wrong
  3  Clear refused the secret or this IP address
  4  The quota or its pacing forbids a token request now
  5  The store failed";

/// Uses the Clear access token that your apps share, without revoking it.
#[derive(Parser)]
#[command(name = "clear-auth", version, after_help = HELP)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Print the shared token. Asks Clear only if there is no good one
    Token,
    /// Show the token's state and the quota. Never asks Clear or shows the token
    Status {
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
    /// Replace a leaked token for the whole fleet, within the budget
    Rotate,
}

fn main() -> ExitCode {
    warnings::hold();
    match parse().and_then(run) {
        Ok(()) => {
            warnings::print();
            ExitCode::SUCCESS
        }
        Err(failure) => {
            let _ = writeln!(io::stderr(), "clear-auth: {}", failure.message);
            ExitCode::from(failure.code)
        }
    }
}

fn parse() -> Result<Command, Failure> {
    Arguments::try_parse().map(|it| it.command).map_err(|error| match error.kind() {
        Misuse::DisplayHelp
        | Misuse::DisplayVersion
        | Misuse::DisplayHelpOnMissingArgumentOrSubcommand => error.exit(),
        // clap would quote the argument, which may be a secret.
        _ => Failure::usage(
            "unexpected argument; use `token`, `status [--json]`, `rotate` or `--help`. \
             The secret goes in CLEAR_CLIENT_SECRET",
        ),
    })
}

fn run(command: Command) -> Result<(), Failure> {
    let tokens = TokenManager::from_env()?;
    if !tokens.has_shared_store() {
        return Err(Failure::usage(
            "CLEAR_TOKEN_STORE is not set. Without the store that your apps use, this command \
             cannot see their token, and a new one would revoke it",
        ));
    }
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let output = runtime.block_on(execute(command, &tokens));
    // A read from a dead disk must not keep the process from exiting.
    runtime.shutdown_background();
    Ok(writeln!(io::stdout(), "{}", output?)?)
}

async fn execute(command: Command, tokens: &TokenManager) -> Result<String, Failure> {
    Ok(match command {
        Command::Token => {
            let token = tokens.settled_token().await?;
            // A token that could not be saved is still the only live one.
            let _ = saved(tokens).await;
            token.expose().to_owned()
        }
        Command::Status { json: false } => report::table(&tokens.stored_status().await?),
        Command::Status { json: true } => {
            serde_json::to_string(&tokens.stored_status().await?).map_err(io::Error::from)?
        }
        Command::Rotate => {
            tokens.rotate().await?;
            saved(tokens).await?;
            format!("The token was replaced.\n{}", report::table(&tokens.status()))
        }
    })
}

/// Gives the manager time to save a new token, which the fleet cannot get otherwise.
async fn saved(tokens: &TokenManager) -> Result<(), Error> {
    let deadline = Instant::now() + Duration::from_secs(10);
    loop {
        match tokens.status().last_error().filter(|it| it.kind() == ErrorKind::Store) {
            None => return Ok(()),
            Some(error) if Instant::now() >= deadline => return Err(error.clone()),
            Some(_) => tokio::time::sleep(Duration::from_millis(100)).await,
        }
    }
}
