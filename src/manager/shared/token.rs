//! The token as users see it.

use std::{
    hash::{DefaultHasher, Hash, Hasher},
    str::FromStr,
    time::SystemTime,
};

use crate::{
    error::Error,
    util::{credential::Credential, time::Time},
};

/// An access token. `Debug` hides it.
#[derive(Clone, Debug)]
pub struct Token {
    pub(crate) value: Credential,
    pub(crate) expires_at: Option<Time>,
}

/// Tells tokens apart, and is cheap to copy. The default stands for no token.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct TokenId(u64);

impl TokenId {
    pub fn of(token: &Credential) -> Self {
        let mut hasher = DefaultHasher::new();
        token.expose().hash(&mut hasher);
        Self(hasher.finish())
    }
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

/// For a token that another program was given, so that it can be
/// [reported](crate::TokenManager::report_refused). Padding and quotes are dropped.
impl FromStr for Token {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let value =
            Credential::parse(text).map_err(|problem| Error::config("the token", problem))?;
        Ok(Self { value, expires_at: None })
    }
}
