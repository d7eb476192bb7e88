//! The `CLEAR_` variables.

use std::{ffi::OsString, path::PathBuf};

use super::{Builder, Setting};
#[cfg(feature = "rustls")]
use crate::net::{Connector, Transport, tls::Roots};
use crate::{error::Error, quota::Quota, secret::Secret, store, util::text};

const BASE_URL: &str = "CLEAR_BASE_URL";
const SECRET: &str = "CLEAR_CLIENT_SECRET";
const SECRET_FILE: &str = "CLEAR_CLIENT_SECRET_FILE";

impl Builder {
    /// Starts from the environment. A variable that is empty counts as unset.
    ///
    /// | Variable | Meaning |
    /// |---|---|
    /// | `CLEAR_BASE_URL` | Required, so that nobody reaches production by accident |
    /// | `CLEAR_CLIENT_SECRET`, `CLEAR_CLIENT_SECRET_FILE` | One of the two |
    /// | `CLEAR_TOKEN_QUOTA` | `288/day` by default; `10/hour` and the like |
    /// | `CLEAR_TOKEN_STORE` | A folder's path, or a `redis://` or `rediss://` URL; memory by default |
    /// | `CLEAR_TOKEN_URL` | Where tokens come from, if not from under the base URL |
    /// | `CLEAR_CA_FILE` | Root certificates to trust beside the system's, for Clear and Redis |
    ///
    /// # Errors
    ///
    /// [`ErrorKind::Config`](crate::ErrorKind::Config), naming the variable at fault.
    pub fn from_env() -> Result<Self, Error> {
        Env(&|name| std::env::var_os(name)).builder()
    }
}

pub(super) struct Env<'a>(pub &'a dyn Fn(&str) -> Option<OsString>);

impl Env<'_> {
    pub fn builder(&self) -> Result<Builder, Error> {
        let base_url = self.get(BASE_URL)?.ok_or_else(|| {
            Error::config(BASE_URL, "is not set; use a URL such as https://api-sandbox.clear.in")
        })?;
        let mut builder = Builder::new(base_url, self.secret()?);
        builder.token_url = self.get("CLEAR_TOKEN_URL")?;
        if let Some(quota) = self.get("CLEAR_TOKEN_QUOTA")? {
            builder.quota = Quota::parse(quota.name, &quota.text)?;
        }
        #[cfg(feature = "rustls")]
        if let Some(roots) = self.roots()? {
            builder.transport = Some(Transport::over(Connector::trusting(&roots)?));
        }
        if let Some(setting) = self.get("CLEAR_TOKEN_STORE")? {
            builder.store = store::open_at(&store::Location {
                setting: setting.name,
                text: &self.path(&setting)?.to_string_lossy(),
                #[cfg(feature = "rustls")]
                roots: self.roots()?.unwrap_or_default(),
            })?;
        }
        Ok(builder)
    }

    /// Expands a leading `~`, which an env file or a pair of quotes leaves as it is.
    pub fn path(&self, setting: &Setting) -> Result<PathBuf, Error> {
        let rest = match setting.text.strip_prefix('~') {
            Some(rest) if rest.is_empty() || rest.starts_with(['/', '\\']) => rest,
            _ => return Ok(setting.text.clone().into()),
        };
        let home = ["HOME", "USERPROFILE"].into_iter().find_map(self.0);
        let mut path = home.filter(|home| !home.is_empty()).ok_or_else(|| {
            Error::config(setting.name, "starts with ~, but HOME is not set; use a full path")
        })?;
        path.push(rest);
        Ok(path.into())
    }

    #[cfg(feature = "rustls")]
    pub fn roots(&self) -> Result<Option<Roots>, Error> {
        let Some(setting) = self.get("CLEAR_CA_FILE")? else {
            return Ok(None);
        };
        let file = std::fs::read(self.path(&setting)?)
            .map_err(|error| Error::config(setting.name, format!("cannot be read: {error}")))?;
        let mut roots = Roots::default();
        roots.add(setting.name, &file)?;
        Ok(Some(roots))
    }

    fn secret(&self) -> Result<Secret, Error> {
        match (self.get(SECRET)?, self.get(SECRET_FILE)?) {
            (Some(secret), None) => Ok(Secret::from(secret.text).named(SECRET)),
            (None, Some(file)) => Ok(Secret::from_file(self.path(&file)?).named(SECRET_FILE)),
            (None, None) => Err(Error::config(SECRET, format!("or {SECRET_FILE} must be set"))),
            _ => Err(Error::config(SECRET, format!("and {SECRET_FILE} are both set; keep one"))),
        }
    }

    fn get(&self, name: &'static str) -> Result<Option<Setting>, Error> {
        let value = self.0(name).unwrap_or_default();
        let text = value.to_str().ok_or_else(|| Error::config(name, "is not valid UTF-8"))?;
        let text = text::tidy(text);
        Ok((!text.is_empty()).then(|| Setting::new(name, text)))
    }
}
