//! How bytes reach Clear: TCP, proxies and TLS.

#[cfg(feature = "rustls")]
mod builder;
mod connector;
#[cfg(feature = "rustls")]
mod proxy;
#[cfg(feature = "rustls")]
pub(crate) mod tls;
mod transport;

#[cfg(feature = "rustls")]
pub use self::builder::TransportBuilder;
pub use self::transport::Transport;
pub(crate) use self::{connector::Connector, transport::failed_to_connect};
