//! Accepts connections, and starts a task for each.

use std::{
    io, iter,
    net::SocketAddr,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use metrics::Gauge;
use tokio::{
    net::{TcpListener, TcpSocket, TcpStream},
    task::{JoinSet, yield_now},
};

use super::{
    connection::{Connection, Server},
    slots::{NEWCOMERS, Slots},
    socket::Socket,
    tls::Certificate,
};
use crate::{
    failure::Failure,
    serve::{
        message::{Peer, Stack},
        observe::{AccessLog, CONNECTIONS},
        options::Options,
    },
};

/// The limit on the monitoring address.
const MONITOR_CONNECTIONS: usize = 32;
/// Open files for the store, token requests and the runtime.
const SPARE_FILES: usize = 64;
/// Connections that the kernel may hold for `accept`, if its own limit allows. One that finds this
/// queue full waits a second before it tries again.
const BACKLOG: u16 = u16::MAX;
/// A failed `accept` usually means that files have run out, and would fail again if repeated at once.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub struct Listener {
    socket: TcpListener,
    address: SocketAddr,
    tls: Option<Certificate>,
    limit: usize,
    gauge: Gauge,
    client_timeout: Duration,
}

/// The open connections of one listener.
pub struct Connections {
    server: Arc<Server>,
    tls: Option<Certificate>,
    slots: Slots,
    tasks: JoinSet<()>,
}

impl Listener {
    /// The address for programs.
    pub fn main(options: &Options, tls: Option<Certificate>) -> Result<Self, Failure> {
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
            gauge: metrics::gauge!(CONNECTIONS),
            ..Self::bind(options.listen, options)?
        })
    }

    /// The address for probes and Prometheus, if there is one. No credential crosses it, so it
    /// needs no TLS.
    pub fn monitor(options: &Options) -> Result<Option<Self>, Failure> {
        options.monitor_listen.map(|address| Self::bind(address, options)).transpose()
    }

    fn bind(address: SocketAddr, options: &Options) -> Result<Self, Failure> {
        let socket = listen(address).map_err(|error| Failure::cannot_listen(address, &error))?;
        Ok(Self {
            address: socket.local_addr()?,
            socket,
            tls: None,
            limit: MONITOR_CONNECTIONS,
            gauge: Gauge::noop(),
            client_timeout: options.client_timeout,
        })
    }

    pub fn url(&self) -> String {
        format!("{}://{}", if self.tls.is_some() { "https" } else { "http" }, self.address)
    }

    /// How many connections may have a call under way.
    pub fn limit(&self) -> usize {
        self.limit
    }

    /// Serves until `close` ends, and then closes the port.
    pub async fn serve(
        self,
        stack: Stack,
        access_log: Arc<AccessLog>,
        is_stopping: Arc<AtomicBool>,
        close: impl Future,
    ) -> Connections {
        let Self { socket, tls, limit, gauge, client_timeout, .. } = self;
        let is_draining = false.into();
        let server =
            Arc::new(Server { stack, access_log, client_timeout, is_stopping, is_draining });
        let slots = Slots::new(limit, gauge);
        let mut connections = Connections { server, tls, slots, tasks: JoinSet::new() };
        let mut close = pin!(close);
        loop {
            let accepted = tokio::select! {
                biased;
                _ = &mut close => break,
                Some(_) = connections.tasks.join_next() => continue,
                accepted = socket.accept() => accepted,
            };
            match accepted {
                Ok((stream, peer)) => connections.add(stream, peer).await,
                Err(error) => {
                    tracing::warn!(%error, "could not accept a connection");
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                }
            }
        }
        for (stream, peer) in close_port(socket, limit) {
            connections.add(stream, peer).await;
        }
        connections
    }
}

impl Connections {
    async fn add(&mut self, stream: TcpStream, peer: SocketAddr) {
        let tls = self.tls.as_ref().and_then(Certificate::acceptor);
        let connection = Connection {
            server: self.server.clone(),
            socket: Socket::new(stream, self.slots.open(peer.ip())),
            peer: Peer { address: peer.to_string().into(), is_tls: tls.is_some() },
        };
        self.tasks.spawn(connection.serve(tls));
        // The next connection will displace one. Let this one show its key before a flood displaces it.
        if self.slots.is_full() {
            yield_now().await;
        }
    }

    /// Waits for each connection to finish its request and close.
    pub async fn drain(&mut self) {
        self.server.is_draining.store(true, Relaxed);
        while self.tasks.join_next().await.is_some() {}
    }

    /// Ends the connections that are left, so that their requests are logged.
    pub async fn cut_off(mut self) {
        self.tasks.shutdown().await;
    }

    pub fn has_calls(&self) -> bool {
        self.slots.has_calls()
    }
}

/// `TcpListener::bind` with a longer queue than its 128.
fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    // Lets a restart take the port at once. On Windows it would let another process take it over.
    #[cfg(not(windows))]
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG.into())
}

/// Gives the connections that were waiting to be accepted. Their programs may have sent a request
/// already, and closing the port would reset them.
fn close_port(socket: TcpListener, most: usize) -> Vec<(TcpStream, SocketAddr)> {
    let Ok(socket) = socket.into_std() else { return Vec::new() };
    let accept = || {
        let (stream, peer) = socket.accept()?;
        stream.set_nonblocking(true)?;
        io::Result::Ok((TcpStream::from_std(stream)?, peer))
    };
    iter::from_fn(|| accept().ok()).take(most).collect()
}

/// Raises the limit on open files, and gives how many of the `wanted` connections then fit.
fn within_file_limit(wanted: usize) -> usize {
    // Each may have a second one, to Clear.
    let needed = 2 * wanted + NEWCOMERS + SPARE_FILES;
    // As high as is allowed, since each workspace may also have a token request or a store open.
    let files = rlimit::increase_nofile_limit(u64::MAX);
    let files = files.map_or(needed, |files| files.try_into().unwrap_or(usize::MAX));
    if files >= needed {
        return wanted;
    }
    let fitting = (files.saturating_sub(NEWCOMERS + SPARE_FILES) / 2).max(1);
    tracing::warn!("only {files} files may be open, so the limit is {fitting} connections");
    fitting
}
