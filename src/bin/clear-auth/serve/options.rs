//! The gateway's flags.

use std::{net::SocketAddr, num::NonZeroU16, path::PathBuf, time::Duration};

use crate::arguments;

const HELP: &str = "\
A program joins by putting the gateway's scheme, host and port in its base URL. Its token requests
get a gateway key, and its other requests go to Clear with the live token in the key's place.

Set up by the same variables as the app (see `clear-auth --help`), and:
  CLEAR_GATEWAY_KEY   The key, or CLEAR_GATEWAY_KEY_FILE. By default it derives from the secret

/-/live, /-/ready, /-/status and /-/metrics need no key.";

#[derive(clap::Args)]
#[command(after_help = HELP)]
pub struct Options {
    /// Where to listen. Beyond loopback it needs --tls-cert or --allow-http. Port 0 picks a free one
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8288", value_parser = arguments::address)]
    pub listen: SocketAddr,
    /// Serve https with this certificate chain, in PEM
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    pub tls_cert: Option<PathBuf>,
    /// The certificate's private key, in PEM
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    pub tls_key: Option<PathBuf>,
    /// Serve plain http beyond loopback, which shows the secret and the key to the network
    #[arg(long, conflicts_with = "tls_cert")]
    pub allow_http: bool,
    /// Connections past this many get 503
    #[arg(long, value_name = "COUNT", default_value = "1024")]
    pub max_connections: NonZeroU16,
    /// How long a client may stall while it sends a body or reads one
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = arguments::duration)]
    pub client_timeout: Duration,
    /// How long Clear may take to start its answer, before the client gets 504
    #[arg(long, value_name = "TIME", default_value = "120s", value_parser = arguments::duration)]
    pub upstream_timeout: Duration,
    /// How long requests under way may take after SIGTERM or SIGINT
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = arguments::duration)]
    pub drain_timeout: Duration,
}
