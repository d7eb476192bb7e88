//! How bytes reach Clear: TCP, proxies and TLS.

#[cfg(feature = "rustls-no-provider")]
mod builder;
mod connection;
mod connector;
mod failure;
#[cfg(feature = "rustls-no-provider")]
mod proxy;
#[cfg(feature = "rustls-no-provider")]
pub(crate) mod tls;
mod transport;
#[cfg(feature = "rustls-no-provider")]
mod tunnel;

#[cfg(feature = "rustls-no-provider")]
pub use self::builder::TransportBuilder;
pub use self::transport::Transport;
pub(crate) use self::{
    connection::Connection,
    connector::Connector,
    failure::{describe, failed_to_connect},
};
