//! How bytes reach Clear: TCP, proxies and TLS.
//!
//! A [`Connector`] opens a connection, for token requests and for the ready client alike. A
//! [`Transport`] carries token requests, over the connector or over a client of the user's own.

#[cfg(feature = "rustls-no-provider")]
mod builder;
mod connection;
mod connector;
mod failure;
#[cfg(feature = "rustls-no-provider")]
mod proxy;
#[cfg(feature = "rustls-no-provider")]
pub(crate) mod renewable;
#[cfg(feature = "rustls-no-provider")]
mod roots;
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
    failure::{as_connect_error, describe, failed_to_connect},
};
