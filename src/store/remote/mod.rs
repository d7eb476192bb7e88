//! What the Redis and PostgreSQL stores share.
//!
//! [`url`] splits their URLs. [`socket`] reaches a server within a time limit, [`race`] picks the
//! first of several that works, and `tls` secures the connection. A [`Link`] then shares that
//! connection among all callers, and replaces it when it fails.

mod link;
mod race;
mod socket;
#[cfg(feature = "rustls-no-provider")]
pub(super) mod tls;
pub(super) mod url;

#[cfg(feature = "redis")]
pub(super) use self::socket::LOGIN_TIMEOUT;
#[cfg(any(feature = "redis", feature = "rustls-no-provider"))]
pub(super) use self::socket::Stream;
pub(super) use self::{
    link::{Link, Task, retry_once},
    race::first_to_answer,
    socket::{Host, within_reply_timeout},
};
