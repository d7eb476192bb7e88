//! The command line. Subcommands with many options declare them beside their code.

use std::{
    net::{Ipv4Addr, SocketAddr, ToSocketAddrs},
    time::Duration,
};

use clap::{
    CommandFactory, Parser, Subcommand,
    error::{ContextKind, ErrorKind as Misuse},
};
use jiff::{Span, SpanRelativeTo};

use crate::{failure::Failure, fake, serve};

const HELP: &str = "\
Set up by the same variables as the app:
  CLEAR_BASE_URL        Required
  CLEAR_CLIENT_SECRET   Required, or CLEAR_CLIENT_SECRET_FILE
  CLEAR_TOKEN_STORE     Required: the app's folder, or its Redis or PostgreSQL URL
  CLEAR_TOKEN_QUOTA     288/day by default
  CLEAR_TOKEN_URL, CLEAR_CA_FILE, HTTPS_PROXY, NO_PROXY and the rest of docs/settings.md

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
pub enum Command {
    #[command(flatten)]
    Task(Task),
    /// Try the settings, the store, the proxy and TLS to Clear. Requests no token
    Check,
    /// Run a gateway, through which a program in any language shares the token
    Serve(serve::Options),
    /// Run a fake Clear, for tests in any language
    Fake(fake::Options),
}

/// The subcommands that do one thing with the shared token and exit.
#[derive(Subcommand)]
pub enum Task {
    /// Print the shared token. Asks Clear only if there is no good one
    Token {
        /// Print one JSON object, with the expiry
        #[arg(long)]
        json: bool,
        /// Read a token that got 401 from standard input, and print the one to retry with
        #[arg(long)]
        refused: bool,
    },
    /// Show the token's state and the quota. Never asks Clear or shows the token
    Status {
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
    /// Replace a leaked token for the whole fleet, within the budget
    Rotate,
    /// End the fleet's back-off once its cause is fixed. Revokes no good token
    Retry,
}

pub fn parse() -> Result<Command, Failure> {
    Arguments::try_parse().map(|it| it.command).map_err(|error| match error.kind() {
        Misuse::DisplayHelp
        | Misuse::DisplayVersion
        | Misuse::DisplayHelpOnMissingArgumentOrSubcommand => error.exit(),
        _ => Failure::usage(describe(&error)),
    })
}

/// clap's own text would quote the argument, which may be a secret.
fn describe(error: &clap::Error) -> String {
    // For the kinds below this is the option as we declare it, not as it was typed.
    let option = error.get(ContextKind::InvalidArg).map(ToString::to_string).unwrap_or_default();
    match error.kind() {
        Misuse::InvalidValue | Misuse::ValueValidation => {
            format!("{option} has a missing or unusable value; see `--help`")
        }
        Misuse::MissingRequiredArgument => format!("{option} is needed too"),
        Misuse::ArgumentConflict => {
            format!("{option} is repeated, or conflicts with another option")
        }
        _ => {
            let command = Arguments::command();
            let names: String =
                command.get_subcommands().map(|it| format!("`{}`, ", it.get_name())).collect();
            format!(
                "unexpected argument; use {names}or `--help`. The secret goes in CLEAR_CLIENT_SECRET"
            )
        }
    }
}

/// Reads `host:port`, or a bare port on loopback.
pub fn address(text: &str) -> Result<SocketAddr, &'static str> {
    if let Ok(port) = text.parse() {
        return Ok((Ipv4Addr::LOCALHOST, port).into());
    }
    // Where a name has both kinds of address, more clients can reach the IPv4 one.
    let found = text.to_socket_addrs().ok().and_then(|all| all.min_by_key(SocketAddr::is_ipv6));
    found.ok_or("not an address")
}

/// Reads a time such as `90s`, `15m` or `1d`, or a bare number of seconds.
pub fn duration(text: &str) -> Result<Duration, &'static str> {
    let span = text.parse::<Span>().or_else(|_| format!("{text}s").parse());
    let time = span.and_then(|it| it.to_duration(SpanRelativeTo::days_are_24_hours()));
    // The upper limit keeps a deadline within what a clock can hold.
    let time = time.ok().filter(|it| it.is_positive() && it.as_secs() <= u32::MAX.into());
    time.map(|it| it.unsigned_abs()).ok_or("not a time above zero")
}
