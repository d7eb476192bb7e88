//! Small types and functions that several modules share. They import nothing from the rest of the crate.

pub(crate) mod body;
pub(crate) mod credential;
#[cfg(feature = "rustls-no-provider")]
pub(crate) mod intern;
pub(crate) mod origin;
#[cfg(test)]
pub(crate) mod property;
pub(crate) mod random;
pub(crate) mod runtimes;
pub(crate) mod sync;
pub(crate) mod text;
pub(crate) mod time;
pub(crate) mod untrusted;
