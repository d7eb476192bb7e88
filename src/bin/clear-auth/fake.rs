//! `fake`: the library's fake Clear as a program, for tests in other languages.

use std::{
    io::{self, Write},
    net::SocketAddr,
    time::Duration,
};

use clear_auth::{Quota, Secret, testing::FakeClear};

use crate::{failure::Failure, signals::Signals, values};

const DEFAULT_SECRET: &str = "fake-secret";

const HELP: &str = "\
It serves /integration/v1/authz/token at the root and under any prefix. Each new token revokes the
last. Any other path answers 200 with the live token, and 401 without it. These need no token:
  POST /-/revoke   Revokes the token
  GET  /-/counts   Token requests, tokens issued, and calls accepted and refused, as JSON

Beyond loopback, name its host in the app's CLEAR_ALLOW_HTTP.";

#[derive(clap::Args)]
#[command(after_help = HELP)]
pub struct Options {
    /// Where to listen. Port 0 picks a free one, and the URL is printed
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8289", value_parser = values::address)]
    listen: SocketAddr,
    /// The made-up secret that it accepts [default: CLEAR_CLIENT_SECRET, or else fake-secret]
    #[arg(long, value_parser = clap::builder::NonEmptyStringValueParser::new())]
    secret: Option<String>,
    /// How long a token lasts: seconds, a time such as 15m, or never
    #[arg(long, default_value = "1h", value_parser = lifetime)]
    lifetime: Lifetime,
    /// How many token requests it allows, such as 10/hour
    #[arg(long, default_value_t)]
    quota: Quota,
}

/// `None` for tokens that never expire.
#[derive(Clone)]
struct Lifetime(Option<Duration>);

pub async fn run(options: Options) -> Result<(), Failure> {
    let secret = match options.secret {
        Some(secret) => secret,
        None => {
            let from_variables = Secret::from_env("CLEAR_CLIENT_SECRET")?;
            from_variables.unwrap_or(DEFAULT_SECRET.into()).expose().await?
        }
    };
    let mut signals = Signals::catch()?;
    let clear = FakeClear::standalone(options.listen, secret).await;
    let clear = clear.map_err(|error| Failure::cannot_listen(options.listen, &error))?;
    clear.set_lifetime(options.lifetime.0);
    clear.set_quota(options.quota);
    writeln!(io::stdout(), "listening on {}", clear.url())?;
    signals.next().await;
    Ok(())
}

fn lifetime(text: &str) -> Result<Lifetime, &'static str> {
    match text {
        "never" => Ok(Lifetime(None)),
        _ => values::duration_or_zero(text).map(|time| Lifetime(Some(time))),
    }
}
