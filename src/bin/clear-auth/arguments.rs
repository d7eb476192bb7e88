//! The command line: the list of subcommands, and the error for a wrong argument.
//!
//! Each subcommand declares its own flags beside its code.

use clap::{
    CommandFactory, Parser, Subcommand,
    error::{ContextKind, ErrorKind as Misuse},
};

use crate::{check, config::Selection, failure::Failure, fake, serve, task::Task};

const HELP: &str = "\
Set up by the same variables as the app:
  CLEAR_BASE_URL        Required
  CLEAR_CLIENT_SECRET   Required, or CLEAR_CLIENT_SECRET_FILE
  CLEAR_TOKEN_STORE     Required: the app's folder, or its Redis or PostgreSQL URL
  CLEAR_TOKEN_QUOTA     288/day by default
  CLEAR_TOKEN_URL, CLEAR_CA_FILE, HTTPS_PROXY, NO_PROXY and the rest of docs/library/settings.md
Or by a file of workspaces, with --config; see docs/gateway/config.md

Exit codes:
  0  Done
  1  Clear or the network failed, or something else did
  2  The arguments or settings are wrong
  3  Clear refused the secret or this IP address
  4  The quota or its rate limit forbids a token request now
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
    Check(check::Options),
    /// Print the gateway key, for a program that takes a pasted token
    Key(Selection),
    /// Run a gateway, through which a program in any language shares the token
    Serve(serve::Options),
    /// Run a fake Clear, for tests in any language
    Fake(fake::Options),
}

pub fn parse() -> Result<Command, Failure> {
    Arguments::try_parse().map(|arguments| arguments.command).map_err(|error| match error.kind() {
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
        _ => format!(
            "unexpected argument; use {}or `--help`. The secret goes in CLEAR_CLIENT_SECRET",
            choices()
        ),
    }
}

/// The flags of the subcommand that was typed, or the subcommands if none was.
fn choices() -> String {
    let command = Arguments::command();
    let typed = std::env::args_os().nth(1).and_then(|name| command.find_subcommand(name));
    match typed {
        Some(typed) => {
            let flags = typed.get_arguments().filter_map(|flag| flag.get_long());
            flags.map(|flag| format!("`--{flag}`, ")).collect()
        }
        None => {
            command.get_subcommands().map(|choice| format!("`{}`, ", choice.get_name())).collect()
        }
    }
}
