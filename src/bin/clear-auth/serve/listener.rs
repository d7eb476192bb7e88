//! Accepts connections, up to a limit.

use std::{
    net::SocketAddr,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use tokio::{net::TcpListener, task::JoinSet};
use tokio_rustls::TlsAcceptor;

use super::{Options, connection::Connection, gateway::Gateway, tls};
use crate::failure::Failure;

/// Connections past the limit that are kept briefly, to be told so. Any more are closed at once.
const OVERFLOW: usize = 128;
/// Open files for the store, token requests and the runtime.
const SPARE_FILES: usize = 64;
/// A failed `accept` usually means that files have run out, and at once it would fail again.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub struct Listener {
    socket: TcpListener,
    address: SocketAddr,
    tls: Option<TlsAcceptor>,
    limit: usize,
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
    pub async fn bind(options: &Options) -> Result<Self, Failure> {
        let files = options.tls_cert.as_ref().zip(options.tls_key.as_ref());
        let tls = files.map(|(certificate, key)| tls::acceptor(certificate, key)).transpose()?;
        if tls.is_none() && !options.allow_http && !options.listen.ip().to_canonical().is_loopback()
        {
            return Err(Failure::usage(
                "--listen is not on loopback, so the secret and the key would cross the network; \
                 add --tls-cert and --tls-key, or --allow-http on a network that you trust",
            ));
        }
        let socket = TcpListener::bind(options.listen).await;
        let socket = socket.map_err(|error| Failure::cannot_listen(options.listen, &error))?;
        Ok(Self {
            address: socket.local_addr()?,
            socket,
            tls,
            limit: within_file_limit(options.max_connections.get().into()),
            client_timeout: options.client_timeout,
        })
    }

    pub fn url(&self) -> String {
        format!("{}://{}", if self.tls.is_some() { "https" } else { "http" }, self.address)
    }

    /// Serves until `stop`, and then closes the port.
    pub async fn accept_until(self, gateway: &Arc<Gateway>, stop: impl Future) -> Connections {
        let (mut connections, mut stop) = (Connections::default(), pin!(stop));
        let Connections { admitted, overflow, draining } = &mut connections;
        loop {
            metrics::gauge!("clear_auth_gateway_connections").set(admitted.len() as f64);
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
            if !connection.over_limit {
                admitted.spawn(connection.serve(stream, self.tls.clone()));
            } else if overflow.len() < OVERFLOW {
                overflow.spawn(connection.serve(stream, self.tls.clone()));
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

/// Raises the limit on open files to fit `wanted` connections, or gives how many do fit.
fn within_file_limit(wanted: usize) -> usize {
    // Each may have a second one, to Clear.
    let needed = 2 * wanted + OVERFLOW + SPARE_FILES;
    let files = rlimit::increase_nofile_limit(needed as u64).map_or(needed, |it| it as usize);
    if files >= needed {
        return wanted;
    }
    let fitting = (files.saturating_sub(OVERFLOW + SPARE_FILES) / 2).max(1);
    tracing::warn!("only {files} files may be open, so the limit is {fitting} connections");
    fitting
}
