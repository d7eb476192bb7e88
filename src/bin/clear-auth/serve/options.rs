//! The gateway's flags.

use std::{net::SocketAddr, num::NonZeroU16, path::PathBuf, time::Duration};

use tracing::Level;

use crate::values;

const HELP: &str = "\
A program joins by putting the gateway's scheme, host and port in its base URL. Its token requests
get a gateway key, and its other requests go to Clear with the live token in the key's place.

Set up by the same variables as the app (see `clear-auth --help`), and:
  CLEAR_GATEWAY_KEY   The key, or CLEAR_GATEWAY_KEY_FILE. By default it derives from the secret
Or, for many workspaces, by --config; see docs/gateway/config.md. Changed files and SIGHUP reload it.

/-/live, /-/ready, /-/status and /-/metrics need no key.";

#[derive(clap::Args)]
#[command(after_help = HELP)]
pub struct Options {
    /// Serve every workspace in this TOML file, instead of the one in the CLEAR_ variables
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Where to listen. Beyond loopback it needs --tls-cert or --allow-http. Port 0 picks a free one
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8288", value_parser = values::address)]
    pub listen: SocketAddr,
    /// Serve the paths under /-/ alone on a second address, in plain http and with every workspace's name
    #[arg(long, value_name = "ADDR", value_parser = values::address)]
    pub monitor_listen: Option<SocketAddr>,
    /// Serve https with this certificate chain, in PEM
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    pub tls_cert: Option<PathBuf>,
    /// The certificate's private key, in PEM
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    pub tls_key: Option<PathBuf>,
    /// Serve plain http beyond loopback, which shows the secret and the key to the network
    #[arg(long, conflicts_with = "tls_cert")]
    pub allow_http: bool,
    /// How many connections may have a request under way, shared between workspaces and keys. Past it, 503
    #[arg(long, value_name = "COUNT", default_value = "1024")]
    pub max_connections: NonZeroU16,
    /// How long a client may stall while it sends a body or reads one
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = values::duration)]
    pub client_timeout: Duration,
    /// How long Clear may be silent. Before its answer the client gets 504, and during it the answer is cut
    #[arg(long, value_name = "TIME", default_value = "120s", value_parser = values::duration)]
    pub upstream_timeout: Duration,
    /// How long to go on serving after SIGTERM or SIGINT, while /-/ready answers 503
    #[arg(long, value_name = "TIME", default_value = "0s", value_parser = values::duration_or_zero)]
    pub shutdown_delay: Duration,
    /// How long requests under way may take once the port has closed
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = values::duration)]
    pub drain_timeout: Duration,
    /// The form of the log's lines, on standard error
    #[arg(long, value_name = "FORMAT", default_value = "text")]
    pub log_format: LogFormat,
    /// The least that is logged. The line for each request is `info`, so `warn` leaves those out
    #[arg(long, value_name = "LEVEL", default_value = "info", ignore_case = true)]
    pub log_level: LogLevel,
    /// Log requests for the paths under /-/ too
    #[arg(long)]
    pub log_probes: bool,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum LogLevel {
    Error,
    #[value(alias = "warning")]
    Warn,
    Info,
    Debug,
}

impl From<LogLevel> for Level {
    fn from(level: LogLevel) -> Self {
        match level {
            LogLevel::Error => Self::ERROR,
            LogLevel::Warn => Self::WARN,
            LogLevel::Info => Self::INFO,
            LogLevel::Debug => Self::DEBUG,
        }
    }
}
