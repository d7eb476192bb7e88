//! Small types and functions that the other modules share. They know nothing of tokens' lives.

pub(crate) mod body;
pub(crate) mod credential;
pub(crate) mod origin;
#[cfg(test)]
pub(crate) mod property;
pub(crate) mod random;
pub(crate) mod sync;
pub(crate) mod text;
pub(crate) mod time;
pub(crate) mod untrusted;
