//! A connection to one Redis server.
//!
//! TLS is set up here because the redis crate leaves the choice of provider to rustls, which
//! panics unless an app links exactly one.

use std::sync::Arc;

use redis::{
    AsyncConnectionConfig, Cmd, FromRedisValue, RedisConnectionInfo, RedisError, RedisResult,
    aio::MultiplexedConnection,
};
use tower::BoxError;

use crate::store::remote::{Host, Link, Stream, Task};
#[cfg(feature = "rustls-no-provider")]
use crate::{
    net::tls::Roots,
    store::{open::Location, remote::url},
};

const GIVE_PASSWORD: &str = "give the right password, as in redis://:password@host";

/// How to connect to any of a store's servers.
#[derive(Clone)]
pub(super) struct Dialer {
    /// The first that the server accepts is used.
    pub logins: Vec<RedisConnectionInfo>,
    #[cfg(feature = "rustls-no-provider")]
    pub tls: Option<Tls>,
}

#[derive(Clone)]
pub(super) struct Node {
    pub host: Host,
    pub connection: MultiplexedConnection,
    _driver: Arc<Task>,
}

impl Node {
    pub async fn query<T: FromRedisValue>(&self, command: &Cmd) -> RedisResult<T> {
        command.query_async(&mut self.connection.clone()).await
    }
}

/// Puts a refusal in terms of the URL.
pub(super) fn explain(error: RedisError) -> BoxError {
    let detail = error.detail().unwrap_or_default();
    let advice = match error.code() {
        Some("MOVED" | "ASK") => {
            "it is part of a cluster, so write redis+cluster://host:port, or rediss+cluster:// for TLS"
        }
        // The rest of this reply would repeat the script.
        _ if detail.starts_with("unknown command") => {
            return "it does not know EVAL; if it is a Sentinel, \
                    write redis+sentinel://host:port/service"
                .into();
        }
        Some("READONLY") => "it is a replica, so name the primary or use redis+sentinel://",
        Some("NOAUTH") => GIVE_PASSWORD,
        Some("NOPERM") => "its user needs EVAL, GET, SET and TIME on the prefix's keys",
        _ => return error.into(),
    };
    format!("{error}; {advice}").into()
}

impl Dialer {
    pub fn link(self, host: Host) -> Link<Node> {
        Link::new(move || {
            let (dialer, host) = (self.clone(), host.clone());
            async move { dialer.connect(host).await }
        })
    }

    pub async fn connect(&self, host: Host) -> Result<Node, BoxError> {
        let mut first_failure = None;
        for login in &self.logins {
            // The store keeps its own time limit.
            let config = AsyncConnectionConfig::new().set_response_timeout(None);
            let stream = self.open(&host).await?;
            match MultiplexedConnection::new_with_config(login, stream, config).await {
                Ok((connection, driver)) => {
                    return Ok(Node { host, connection, _driver: Arc::new(Task::spawn(driver)) });
                }
                // A server that lacks a command repeats its arguments.
                Err(error) if error.to_string().contains("unknown command") => {
                    let problem = "it does not know AUTH or SELECT; if it is a Sentinel, \
                                   write redis+sentinel://host:port/service";
                    first_failure.get_or_insert(problem.to_owned());
                }
                Err(error) if error.to_string().contains("in cluster mode") => {
                    return Err("it is part of a cluster, which has only database 0; \
                                write redis+cluster://host:port"
                        .into());
                }
                // Selecting a database fails with no code to tell this by.
                Err(error) if error.to_string().contains("Authentication required") => {
                    first_failure.get_or_insert(format!("it needs a login; {GIVE_PASSWORD}"));
                }
                Err(error) if error.is_io_error() => {
                    let hint = "if it takes only TLS, start the URL with rediss";
                    return Err(format!("it hung up ({error}); {hint}").into());
                }
                Err(error) => _ = first_failure.get_or_insert(error.to_string()),
            }
        }
        Err(first_failure.unwrap_or_default().into())
    }

    async fn open(&self, host: &Host) -> Result<Stream, BoxError> {
        #[cfg(feature = "rustls-no-provider")]
        if let Some(tls) = &self.tls {
            return tls.open(host).await;
        }
        host.connect().await
    }

    /// What to check when a server is silent.
    pub fn silence_hint(&self) -> &'static str {
        #[cfg(feature = "rustls-no-provider")]
        if self.tls.is_some() {
            return "check that it is up, and that this port speaks TLS";
        }
        "check that it is up, and start the URL with rediss if it takes only TLS"
    }
}

#[cfg(feature = "rustls-no-provider")]
#[derive(Clone)]
pub(super) struct Tls {
    pub roots: Roots,
    /// The URL's hosts.
    names: Vec<String>,
}

#[cfg(feature = "rustls-no-provider")]
impl Tls {
    pub fn new(
        location: &Location<'_>,
        hosts: &[Host],
        ca_file: Option<String>,
    ) -> Result<Self, String> {
        let mut roots = location.roots.clone();
        if let Some(path) = ca_file {
            let file = url::read_file("ssl_ca_certs", &path)?;
            roots.add("has an `ssl_ca_certs` that", &file).map_err(|error| error.to_string())?;
        }
        Ok(Self { roots, names: hosts.iter().map(|host| host.name.clone()).collect() })
    }

    /// Clusters and Sentinels name servers by IP address, which certificates seldom hold. Such a
    /// server may instead show one for the URL's first host.
    async fn open(&self, host: &Host) -> Result<Stream, BoxError> {
        let is_discovered = !self.names.contains(&host.name);
        match (self.open_as(&host.name, host).await, self.names.first()) {
            (Err(error), Some(name)) if is_discovered => {
                self.open_as(name, host).await.or(Err(error))
            }
            (result, _) => result,
        }
    }

    async fn open_as(&self, name: &str, host: &Host) -> Result<Stream, BoxError> {
        let connector = tokio_rustls::TlsConnector::from(self.roots.client_config()?);
        let stream = connector.connect(name.to_owned().try_into()?, host.connect().await?).await;
        let stream = stream.map_err(|error| match error.to_string() {
            error if error.contains("UnknownIssuer") => {
                format!("TLS failed: {error}; give its CA in CLEAR_CA_FILE or `ssl_ca_certs`")
            }
            error => format!("TLS failed: {error}"),
        })?;
        Ok(Box::new(stream))
    }
}
