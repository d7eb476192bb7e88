//! From a Redis URL to a connection.
//!
//! TLS is set up here because the redis crate leaves the choice of provider to rustls, which
//! panics when an app links two.

use redis::{
    AsyncConnectionConfig, ConnectionAddr, IntoConnectionInfo, RedisConnectionInfo,
    aio::MultiplexedConnection,
};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpStream,
};
use tower::BoxError;

#[cfg(feature = "rustls")]
use crate::net::tls::Roots;
use crate::{error::Error, util::text};

#[derive(Clone)]
pub(crate) struct Address {
    host: String,
    port: u16,
    login: RedisConnectionInfo,
    pub(super) prefix: Option<String>,
    #[cfg(feature = "rustls")]
    tls: Option<Roots>,
}

impl Address {
    pub fn parse(setting: &str, url: &str) -> Result<Self, Error> {
        let unusable = || {
            let form = "redis://[user:password@]host[:port][/db][?prefix=…] or rediss://…";
            Error::config(setting, format!("must be {form}, with the password percent-encoded"))
        };
        let (scheme, rest) = text::tidy(url).split_once("://").ok_or_else(unusable)?;
        let tls = match scheme.to_ascii_lowercase().as_str() {
            "redis" => false,
            "rediss" => true,
            _ => return Err(unusable()),
        };
        if tls && cfg!(not(feature = "rustls")) {
            return Err(Error::config(setting, "needs clear-auth's `rustls` feature for TLS"));
        }

        let url = redis::parse_redis_url(&format!("redis://{rest}"));
        let url = url.filter(|url| url.fragment().is_none()).ok_or_else(unusable)?;
        // With a misspelt prefix this process would keep a token of its own.
        if url.query_pairs().any(|(name, _)| name != "prefix" && name != "protocol") {
            let problem = "has an unknown option; only `prefix` and `protocol` are known";
            return Err(Error::config(setting, problem));
        }
        let prefix = url.query_pairs().find(|(name, _)| name == "prefix");
        let prefix = prefix.map(|(_, value)| value.into_owned());
        let info = url.into_connection_info().map_err(|_| unusable())?;
        let ConnectionAddr::Tcp(host, port) = info.addr().clone() else {
            return Err(unusable());
        };
        Ok(Self {
            host,
            port,
            login: info.redis_settings().clone(),
            prefix,
            #[cfg(feature = "rustls")]
            tls: tls.then(Roots::default),
        })
    }

    #[cfg(feature = "rustls")]
    pub fn trusting(mut self, roots: &Roots) -> Self {
        self.tls = self.tls.map(|_| roots.clone());
        self
    }

    pub(super) async fn connect(self) -> Result<MultiplexedConnection, BoxError> {
        let (host, port) = (self.host.as_str(), self.port);
        let tcp = TcpStream::connect((host, port))
            .await
            .map_err(|error| format!("Redis at {host}:{port}: {error}"))?;
        tcp.set_nodelay(true)?;

        #[cfg(feature = "rustls")]
        if let Some(roots) = &self.tls {
            let connector = tokio_rustls::TlsConnector::from(roots.client_config()?);
            let stream = connector.connect(self.host.clone().try_into()?, tcp).await?;
            return self.log_in(stream).await;
        }
        self.log_in(tcp).await
    }

    async fn log_in(
        &self,
        stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    ) -> Result<MultiplexedConnection, BoxError> {
        // The store keeps its own time limit.
        let config = AsyncConnectionConfig::new().set_response_timeout(None);
        let (connection, driver) =
            MultiplexedConnection::new_with_config(&self.login, stream, config).await?;
        // Ends when the last clone of the connection is dropped.
        tokio::spawn(driver);
        Ok(connection)
    }
}
