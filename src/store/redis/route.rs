//! Sends a command to the server that has its key, whichever way the store was set up.

use std::{fmt, sync::Arc};

use futures_util::future::BoxFuture;
use redis::{Cmd, Value, aio::ConnectionLike};
use tower::BoxError;

use super::{
    cluster::Cluster,
    node::{Node, explain},
    sentinel::{Primary, Sentinels},
    url::{Address, Topology},
};
use crate::{
    store::remote::{Host, LOGIN_TIMEOUT, Link, retry_once},
    util::untrusted,
};

type Connection = Arc<dyn Fn(Cmd) -> BoxFuture<'static, Result<Value, BoxError>> + Send + Sync>;

pub(super) enum Route {
    Single(Address, Link<Node>),
    Sentinel(Address, Link<Primary>),
    Cluster(Address, Box<Cluster>),
    /// On connections that the app opens, from `from_fn` or `from_connection`.
    Custom {
        link: Link<Connection>,
        reconnects: bool,
    },
}

impl Route {
    pub fn to(address: Address) -> Self {
        let (hosts, dialer) = (address.hosts.clone(), address.dialer.clone());
        match address.topology.clone() {
            Topology::Single => Self::Single(address, dialer.link(hosts[0].clone())),
            Topology::Cluster => Self::Cluster(address, Box::new(Cluster::new(hosts, dialer))),
            Topology::Sentinel { service, logins } => {
                let sentinels = Arc::new(Sentinels::new(hosts, service, logins, dialer));
                Self::Sentinel(address, Link::new(move || sentinels.clone().connect()))
            }
        }
    }

    pub fn custom<Fut, C, E>(
        connect: impl Fn() -> Fut + Send + Sync + 'static,
        reconnects: bool,
    ) -> Self
    where
        Fut: Future<Output = Result<C, E>> + Send + 'static,
        C: ConnectionLike + Clone + Send + Sync + 'static,
        E: Into<BoxError>,
    {
        let link = Link::new(move || {
            let connecting = connect();
            untrusted::bounded(LOGIN_TIMEOUT, async {
                connecting.await.map(erase).map_err(Into::into)
            })
        });
        Self::Custom { link, reconnects }
    }

    pub fn address(&self) -> Option<&Address> {
        match self {
            Self::Single(address, _) | Self::Sentinel(address, _) | Self::Cluster(address, _) => {
                Some(address)
            }
            Self::Custom { .. } => None,
        }
    }

    pub async fn send(&self, key: &str, command: &Cmd) -> Result<Value, String> {
        let attempt = || async {
            match self {
                Self::Single(_, link) => {
                    link.attempt(|node| async move { node.query(command).await.map_err(explain) })
                        .await
                }
                Self::Sentinel(_, link) => link.attempt(|primary| primary.query(command)).await,
                Self::Cluster(_, cluster) => cluster.attempt(key, command).await,
                Self::Custom { link, .. } => link.attempt(|send| send(command.clone())).await,
            }
        };
        retry_once(attempt).await.map_err(|cause| match self {
            Self::Custom { reconnects: false, .. } => format!(
                "{cause}; a connection given to `RedisStore::from_connection` is never replaced, \
                 so use `RedisStore::new` or `RedisStore::from_fn` to recover from a failover"
            ),
            _ => cause,
        })
    }
}

impl fmt::Display for Route {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some(Address { topology, hosts, .. }) = self.address() else {
            return f.write_str("Redis, on the app's connection");
        };
        let hosts = Host::list(hosts);
        match topology {
            Topology::Single => write!(f, "Redis at {hosts}"),
            Topology::Cluster => write!(f, "the Redis cluster at {hosts}"),
            Topology::Sentinel { service, .. } => {
                write!(f, "Redis `{service}` by Sentinel at {hosts}")
            }
        }
    }
}

fn erase(connection: impl ConnectionLike + Clone + Send + Sync + 'static) -> Connection {
    Arc::new(move |command| {
        let mut connection = connection.clone();
        Box::pin(async move { command.query_async(&mut connection).await.map_err(explain) })
    })
}
