//! What the stores on other machines share: URLs, sockets, and a connection that is replaced when
//! it fails.

mod link;
mod race;
mod socket;
pub(super) mod url;

#[cfg(feature = "redis")]
pub(super) use self::link::SILENCE;
#[cfg(any(feature = "redis", feature = "rustls-no-provider"))]
pub(super) use self::socket::Stream;
pub(super) use self::{
    link::{Link, Task, twice},
    race::first_to_answer,
    socket::Host,
};
