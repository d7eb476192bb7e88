//! Everything that the crate knows about Clear's API.
//!
//! [`endpoint`] makes a token request and reads its reply. [`scope`] decides which business requests
//! get the token, and in which header. [`secret`] is where the client secret comes from, and [`hosts`]
//! lists the known base URLs.

pub(crate) mod endpoint;
pub mod hosts;
pub(crate) mod scope;
pub(crate) mod secret;
