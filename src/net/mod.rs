//! How bytes reach Clear: TCP, proxies and TLS.

#[cfg(feature = "rustls")]
mod builder;
mod connector;
mod failure;
#[cfg(feature = "rustls")]
mod provider;
#[cfg(feature = "rustls")]
mod proxy;
#[cfg(feature = "rustls")]
pub(crate) mod tls;
mod transport;
#[cfg(feature = "rustls")]
mod tunnel;

#[cfg(feature = "rustls")]
pub use self::builder::TransportBuilder;
pub use self::transport::Transport;
pub(crate) use self::{
    connector::Connector,
    failure::{describe, failed_to_connect},
};
