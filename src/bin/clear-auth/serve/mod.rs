//! `serve`: a reverse proxy through which a program in any language shares the fleet's token.
//!
//! The program asks for a token as it would ask Clear, and gets a gateway key. It sends the key
//! where a token would go, and the library's client puts the live token in its place.
//!
//! A request passes through these modules:
//!
//! 1. [`listener`] accepts its connection, which [`connection`] serves.
//! 2. [`gateway`] answers it, or checks its key against [`keys`].
//! 3. [`forward`] sends it to Clear, with [`headers`] cleaned.
//! 4. [`access`] counts it and writes its line to the [`log`].

mod access;
mod connection;
mod forward;
mod gateway;
mod headers;
mod keys;
mod listener;
mod log;
mod monitoring;
mod options;
mod reply;
mod tls;
mod token_path;

use std::{
    io::{self, Write},
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use clear_auth::TokenManager;
use http::Uri;

pub use self::options::Options;
use self::{gateway::Gateway, listener::Listener, log::Log};
use crate::{failure::Failure, signals::Signals, variables};

/// How soon a changed secret or key file takes effect.
const UPKEEP_INTERVAL: Duration = Duration::from_secs(1);

pub async fn run(options: Options) -> Result<(), Failure> {
    let log = Log::start()?;
    let result = serve(&options, &log).await;
    log.finish();
    result
}

async fn serve(options: &Options, log: &Log) -> Result<(), Failure> {
    let mut signals = Signals::catch()?;
    let tokens = TokenManager::from_env()?;
    if names(tokens.base_url(), options.listen) {
        return Err(Failure::usage(
            "CLEAR_BASE_URL is this gateway's own address; it must be Clear's",
        ));
    }
    let gateway = Arc::new(Gateway::new(tokens.clone(), options, log.clone()).await?);
    let listener = Listener::bind(options).await?;
    if !tokens.has_shared_store() && variables::client_secret()?.is_some() {
        tracing::warn!(
            "CLEAR_TOKEN_STORE is not set: this gateway must be the secret's only user, and each \
             restart costs a token and forgets the quota that was spent"
        );
    }
    tracing::info!("listening on {}, for {}", listener.url(), tokens.base_url());
    // For a script that chose port 0. A service manager may have closed standard output.
    let _ = writeln!(io::stdout(), "listening on {}", listener.url());

    tokio::spawn(upkeep(gateway.clone()));
    let connections = listener.accept_until(&gateway, signals.next()).await;

    tracing::info!("stopping: requests under way have {:?}", options.drain_timeout);
    let drained = tokio::select! {
        drained = tokio::time::timeout(options.drain_timeout, connections.drain()) => drained.is_ok(),
        _ = signals.next() => false,
    };
    if !drained {
        tracing::warn!("stopping: some requests were cut off");
    }
    // Only now, because a request under way may still need a new token.
    Ok(tokens.shutdown().await?)
}

async fn upkeep(gateway: Arc<Gateway>) {
    loop {
        tokio::time::sleep(UPKEEP_INTERVAL).await;
        gateway.upkeep().await;
    }
}

/// Whether `url` leads back to `address`. The gateway and its programs read a variable of one name,
/// so that is an easy mistake, and each request would then loop.
fn names(url: &str, address: SocketAddr) -> bool {
    let Ok(url) = url.parse::<Uri>() else { return false };
    let host = url.host().unwrap_or_default().replace("localhost", "127.0.0.1");
    let is_ours = host.trim_matches(['[', ']']).parse().is_ok_and(|ip: IpAddr| {
        ip == address.ip() || (ip.is_loopback() && address.ip().is_unspecified())
    });
    is_ours && url.port_u16() == Some(address.port())
}
