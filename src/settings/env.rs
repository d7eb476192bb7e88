//! Reads the settings from the `CLEAR_` environment variables, as one kind of [`Source`].

use std::{borrow::Cow, ffi::OsString};

use super::{Builder, Setting, Source};
use crate::{api::secret::Secret, error::Error, util::text};

impl Builder {
    /// Starts from the environment. A variable that is empty counts as unset.
    ///
    /// | Variable | Meaning |
    /// |---|---|
    /// | `CLEAR_BASE_URL` | Required, so that nobody reaches production by accident |
    /// | `CLEAR_CLIENT_SECRET`, `CLEAR_CLIENT_SECRET_FILE` | One of the two, unless there is an access token |
    /// | `CLEAR_ACCESS_TOKEN`, `CLEAR_ACCESS_TOKEN_FILE` | [A token from the portal](crate::TokenManager::from_access_token); with a secret, the [initial token](Self::initial_token) |
    /// | `CLEAR_TOKEN_STORE`, `CLEAR_TOKEN_STORE_FILE` | A folder's path, or a Redis or PostgreSQL URL; memory by default. The file is read once |
    /// | `CLEAR_STORE_OUTAGE` | [`wait` or `continue`](crate::StoreOutage) |
    /// | `CLEAR_TOKEN_QUOTA` | `288/day` by default; `10/hour` and the like |
    /// | `CLEAR_REFUSAL_STATUSES` | `401` by default; [a list](Self::refusal_statuses) such as `401, 403` |
    /// | `CLEAR_TOKEN_URL` | Where tokens come from, if not from under the base URL |
    /// | `CLEAR_TOKEN_TIMEOUT` | `60s` by default |
    /// | `CLEAR_TOKEN_HEADERS` | [For token requests](Self::token_header), as `name: value`, with commas or lines between |
    /// | `CLEAR_CA_FILE` | Root certificates to trust beside the system's, for Clear and the store |
    /// | `CLEAR_ALLOW_HTTP` | Hosts that may be reached [over plain http](Self::allow_http_to) |
    ///
    /// # Errors
    ///
    /// [`ErrorKind::Config`](crate::ErrorKind::Config), naming the variable at fault.
    pub fn from_env() -> Result<Self, Error> {
        Env(&|name| std::env::var_os(name)).builder()
    }
}

impl Secret {
    /// The variable `name`, or the file that `name` with `_FILE` added points to. `None` if both are
    /// unset or empty.
    ///
    /// # Errors
    ///
    /// [`ErrorKind::Config`](crate::ErrorKind::Config) if both are set, or one is unusable.
    pub fn from_env(name: &str) -> Result<Option<Self>, Error> {
        Env(&|name| std::env::var_os(name)).secret(name)
    }
}

/// Looks up a variable. Tests pass their own function, so that they need not change the process's.
pub(super) struct Env<'a>(pub &'a dyn Fn(&str) -> Option<OsString>);

impl Source for Env<'_> {
    fn name(&self, variable: &str) -> Cow<'static, str> {
        variable.to_owned().into()
    }

    fn lookup(&self, variable: &str) -> Result<Option<Setting>, Error> {
        let value = self.0(variable).unwrap_or_default();
        let text = value.to_str().ok_or_else(|| Error::config(variable, "is not valid UTF-8"))?;
        let text = text::tidy(text);
        Ok((!text.is_empty()).then(|| Setting::new(self.name(variable), text)))
    }

    fn environment(&self, name: &str) -> Option<OsString> {
        self.0(name)
    }
}
