//! The token as users see it.

use std::time::SystemTime;

use crate::util::{credential::Credential, time::Time};

/// An access token. `Debug` hides it.
#[derive(Clone, Debug)]
pub struct Token {
    pub(super) value: Credential,
    pub(super) expires_at: Option<Time>,
}

impl Token {
    /// The token itself. Keep it out of logs.
    pub fn expose(&self) -> &str {
        self.value.expose()
    }

    /// When it expires, by Clear's clock. `None` if it never does, or if that is unknown.
    pub fn expires_at(&self) -> Option<SystemTime> {
        self.expires_at.map(Into::into)
    }
}
