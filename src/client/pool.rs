//! Keeps connections open between requests.
//!
//! hyper-util has a pool too, but it cannot say whether a failed request went out on a used
//! connection, nor send one on a new connection. [`sender`](super::sender) needs both.

use std::{
    fmt,
    sync::{Arc, Mutex, Weak},
    time::Duration,
};

use http::{
    HeaderName, HeaderValue, Response, Uri, Version,
    uri::{Authority, Scheme},
};
use tokio::{
    runtime::{self, Handle},
    time::{Instant, sleep},
};
use tower::BoxError;

use super::{connection::Connection, url::Host};
use crate::{
    error::require_runtime,
    net::{self, Connector},
    util::{runtimes::TaskPerRuntime, sync::lock},
};

/// Load balancers commonly close a connection after 60 s, and a POST that meets that is lost.
const IDLE_LIMIT: Duration = Duration::from_secs(50);
/// A connection is not reused past this age. A busy one would otherwise never follow a change in DNS.
const MAX_AGE: Duration = Duration::from_secs(60);
/// Taken off a server's own idle limit, for the time that a request is on its way.
const IDLE_MARGIN: Duration = Duration::from_secs(1);
/// How often connections past their idle limit are closed. None is used past it in any case.
const SWEEP_INTERVAL: Duration = Duration::from_secs(5);

const KEEP_ALIVE: HeaderName = HeaderName::from_static("keep-alive");

/// Open connections, which the [`Client`](crate::Client)s of many workspaces can
/// [share](crate::ClientBuilder::pool).
///
/// A connection is reused only for the same origin, through the same proxy and under the same
/// roots, by the runtime that opened it, and for at most a minute. Clones share the connections,
/// which close when the last clone is dropped.
#[derive(Clone, Default)]
pub struct ConnectionPool(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    /// A list, because a process calls few origins and comparing is cheaper than hashing.
    peers: Vec<Arc<Peer>>,
    sweepers: TaskPerRuntime,
}

/// An origin as one connector reaches it from one runtime, and the idle connections to it.
pub(super) struct Peer {
    /// The runtime that drives the connections. A current-thread one may be alive and no longer
    /// driven. Its connections then still look ready, and another runtime's request would hang.
    runtime: runtime::Id,
    connector: Connector,
    origin: Uri,
    /// The value of the `Host` header.
    pub host: HeaderValue,
    /// Each with the time when it expires. The most recently used comes last.
    idle: Mutex<Vec<(Connection, Instant)>>,
}

impl ConnectionPool {
    /// An empty pool. It needs no runtime.
    pub fn new() -> Self {
        Self::default()
    }

    pub(super) fn peer(&self, connector: &Connector, uri: &Uri) -> Result<Arc<Peer>, BoxError> {
        let (scheme, authority) =
            uri.scheme().zip(uri.authority()).ok_or("the request's URI has no scheme")?;
        let runtime = require_runtime()?.id();
        let mut state = lock(&self.0);
        let known = state.peers.iter().find(|peer| {
            peer.runtime == runtime
                && peer.connector.is_same(connector)
                && peer.origin.scheme() == Some(scheme)
                && peer.origin.authority().map(Authority::as_str) == Some(authority.as_str())
        });
        if let Some(peer) = known {
            return Ok(peer.clone());
        }
        let peer = Arc::new(Peer::new(runtime, connector.clone(), scheme, authority)?);
        state.peers.push(peer.clone());
        Ok(peer)
    }

    /// Starts the task that closes expired connections, unless this runtime has one.
    pub(super) fn start_sweeper(&self) {
        let sweeping = sweep(Arc::downgrade(&self.0));
        lock(&self.0).sweepers.ensure_running(&Handle::current(), sweeping);
    }
}

async fn sweep(pool: Weak<Mutex<State>>) {
    loop {
        sleep(SWEEP_INTERVAL).await;
        let Some(pool) = pool.upgrade() else { return };
        let mut state = lock(&pool);
        state.peers.retain(|peer| {
            let mut idle = lock(&peer.idle);
            idle.retain(|(connection, expiry)| !connection.is_closed() && Instant::now() < *expiry);
            // A request under way holds the peer, and will give its connection back.
            !idle.is_empty() || Arc::strong_count(peer) > 1
        });
        if state.peers.is_empty() {
            state.sweepers.forget_current();
            return;
        }
    }
}

impl Peer {
    fn new(
        runtime: runtime::Id,
        connector: Connector,
        scheme: &Scheme,
        authority: &Authority,
    ) -> Result<Self, BoxError> {
        let default_port = if *scheme == Scheme::HTTPS { 443 } else { 80 };
        let host = match authority.port_u16().filter(|&port| port != default_port) {
            Some(port) => format!("{}:{port}", authority.host()),
            None => authority.host().to_owned(),
        };
        let origin = Uri::builder().scheme(scheme.clone()).authority(authority.as_str());
        let origin = origin.path_and_query("/").build()?;
        Ok(Self { runtime, connector, origin, host: host.try_into()?, idle: Mutex::default() })
    }

    pub async fn connect(&self) -> Result<Connection, BoxError> {
        Connection::open(self.connector.clone(), self.origin.clone()).await
    }

    /// The most recently used connection that can take a request now.
    pub fn take_idle(&self) -> Option<Connection> {
        let (mut idle, now) = (lock(&self.idle), Instant::now());
        let index = idle.iter().rposition(|(kept, expiry)| kept.is_ready() && now < *expiry)?;
        Some(idle.remove(index).0)
    }

    /// `connection` need not be ready yet: hyper may still be discarding a body that nobody read.
    pub fn put_back(&self, connection: Connection, idle_limit: Duration) {
        let now = Instant::now();
        let expiry = (now + idle_limit).min(connection.opened_at + MAX_AGE);
        if now < expiry && !connection.is_closed() {
            lock(&self.idle).push((connection, expiry));
        }
    }

    /// An error that reads "`what` host: cause". The path and query are left out, as they may be
    /// signed.
    pub fn failed(&self, what: &str, cause: impl Into<BoxError>) -> BoxError {
        net::describe(format!("{what} {self}{}", self.connector.via(&self.origin)), cause).into()
    }
}

/// How long a connection may idle after this response. A server may announce a
/// shorter limit than ours, as in `Keep-Alive: timeout=5`.
pub(super) fn idle_limit<B>(response: &Response<B>) -> Duration {
    // hyper would speak HTTP/1.0 from now on, and so leave out a body that needs chunks.
    if response.version() == Version::HTTP_10 {
        return Duration::ZERO;
    }
    let announced = response.headers().get(KEEP_ALIVE).and_then(|value| {
        let mut parameters = value.to_str().ok()?.split(',');
        let seconds = parameters.find_map(|parameter| parameter.trim().strip_prefix("timeout="))?;
        seconds.parse().ok().map(Duration::from_secs)
    });
    announced.map_or(IDLE_LIMIT, |limit| limit.saturating_sub(IDLE_MARGIN).min(IDLE_LIMIT))
}

impl fmt::Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.origin.authority().map_or(Ok(()), |authority| Host(authority.clone()).fmt(f))
    }
}

impl fmt::Debug for ConnectionPool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ConnectionPool").finish_non_exhaustive()
    }
}
