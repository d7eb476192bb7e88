//! Accepts connections up to a limit, and starts a task for each.

use std::{
    net::SocketAddr,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use metrics::Gauge;
use tokio::{net::TcpListener, task::JoinSet};

use super::{
    connection::{Connection, Handler},
    tls::Certificate,
};
use crate::{failure::Failure, serve::options::Options};

/// Connections past the limit that are kept briefly, to be told so. Any more are closed at once.
const OVERFLOW: usize = 128;
/// The limit on the monitoring address.
const MONITOR_CONNECTIONS: usize = 32;
/// Open files for the store, token requests and the runtime.
const SPARE_FILES: usize = 64;
/// A failed `accept` usually means that files have run out, and would fail again if repeated at once.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub struct Listener {
    socket: TcpListener,
    address: SocketAddr,
    tls: Option<Certificate>,
    limit: usize,
    open_connections: Gauge,
    client_timeout: Duration,
}

/// The open connections. Dropping this cuts them off.
#[derive(Default)]
pub struct Connections {
    admitted: JoinSet<()>,
    overflow: JoinSet<()>,
    draining: Arc<AtomicBool>,
}

impl Listener {
    /// The address for programs.
    pub async fn main(options: &Options, tls: Option<Certificate>) -> Result<Self, Failure> {
        if tls.is_none() && !options.allow_http && !options.listen.ip().to_canonical().is_loopback()
        {
            return Err(Failure::usage(
                "--listen is not on loopback, so the secret and the key would cross the network; \
                 add --tls-cert and --tls-key, or --allow-http on a network that you trust",
            ));
        }
        Ok(Self {
            tls,
            limit: within_file_limit(options.max_connections.get().into()),
            open_connections: metrics::gauge!("clear_auth_gateway_connections"),
            ..Self::bind(options.listen, options).await?
        })
    }

    /// The address for probes and Prometheus, if there is one. No credential crosses it, so it
    /// needs no TLS.
    pub async fn monitor(options: &Options) -> Result<Option<Self>, Failure> {
        let Some(address) = options.monitor_listen else { return Ok(None) };
        Self::bind(address, options).await.map(Some)
    }

    async fn bind(address: SocketAddr, options: &Options) -> Result<Self, Failure> {
        let socket = TcpListener::bind(address).await;
        let socket = socket.map_err(|error| Failure::cannot_listen(address, &error))?;
        Ok(Self {
            address: socket.local_addr()?,
            socket,
            tls: None,
            limit: MONITOR_CONNECTIONS,
            open_connections: Gauge::noop(),
            client_timeout: options.client_timeout,
        })
    }

    pub fn url(&self) -> String {
        format!("{}://{}", if self.tls.is_some() { "https" } else { "http" }, self.address)
    }

    /// Serves until `stop`, and then closes the port.
    pub async fn accept_until(self, gateway: &Arc<impl Handler>, stop: impl Future) -> Connections {
        let (mut connections, mut stop) = (Connections::default(), pin!(stop));
        let Connections { admitted, overflow, draining } = &mut connections;
        loop {
            self.open_connections.set(admitted.len() as f64);
            let accepted = tokio::select! {
                // Connections that have ended free their places before a new one is judged.
                biased;
                _ = &mut stop => break,
                Some(_) = admitted.join_next() => continue,
                Some(_) = overflow.join_next() => continue,
                accepted = self.socket.accept() => accepted,
            };
            let (stream, peer) = match accepted {
                Ok(accepted) => accepted,
                Err(error) => {
                    tracing::warn!(%error, "could not accept a connection");
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                    continue;
                }
            };
            let connection = Connection {
                gateway: gateway.clone(),
                peer: peer.to_string(),
                over_limit: admitted.len() >= self.limit,
                client_timeout: self.client_timeout,
                draining: draining.clone(),
            };
            let tls = self.tls.as_ref().and_then(Certificate::acceptor);
            if !connection.over_limit {
                admitted.spawn(connection.serve(stream, tls));
            } else if overflow.len() < OVERFLOW {
                overflow.spawn(connection.serve(stream, tls));
            } else {
                connection.refused(None, "too many connections");
            }
        }
        connections
    }
}

impl Connections {
    /// Waits for each connection to finish its request and close.
    pub async fn drain(mut self) {
        self.draining.store(true, Relaxed);
        while self.admitted.join_next().await.is_some() {}
    }
}

/// Raises the limit on open files, and gives how many of the `wanted` connections then fit.
fn within_file_limit(wanted: usize) -> usize {
    // Each may have a second one, to Clear.
    let needed = 2 * wanted + OVERFLOW + SPARE_FILES;
    // As high as is allowed, since each workspace may also have a token request or a store open.
    let files = rlimit::increase_nofile_limit(u64::MAX);
    let files = files.map_or(needed, |it| it.try_into().unwrap_or(usize::MAX));
    if files >= needed {
        return wanted;
    }
    let fitting = (files.saturating_sub(OVERFLOW + SPARE_FILES) / 2).max(1);
    tracing::warn!("only {files} files may be open, so the limit is {fitting} connections");
    fitting
}
