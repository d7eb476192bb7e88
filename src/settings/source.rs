//! Fills a [`Builder`] from settings that come as text.
//!
//! The environment and a config file each implement [`Source`], which only looks up a setting. The
//! rules for what the settings mean are here, once for both.

use std::{borrow::Cow, ffi::OsString, path::PathBuf};

use super::{Builder, Setting, values};
#[cfg(feature = "rustls-no-provider")]
use crate::net::{Connector, Transport, tls::Roots};
use crate::{
    api::secret::Secret,
    error::Error,
    manager::SecretKind,
    policy::quota::Quota,
    store::{self, AnyStore},
    util::text,
};

const BASE_URL: &str = "CLEAR_BASE_URL";
const SECRET: &str = "CLEAR_CLIENT_SECRET";
const ACCESS_TOKEN: &str = "CLEAR_ACCESS_TOKEN";

/// Each setting is asked for by the name of its variable.
pub(super) trait Source {
    /// The setting's name as this source spells it, for errors.
    fn name(&self, variable: &str) -> Cow<'static, str>;

    /// The setting's text without padding or quotes, and `None` if that leaves nothing.
    fn lookup(&self, variable: &str) -> Result<Option<Setting>, Error>;

    /// A variable of the process, for paths that start with `~`.
    fn environment(&self, name: &str) -> Option<OsString> {
        std::env::var_os(name)
    }

    fn get(&self, variable: &str) -> Result<Option<Setting>, Error> {
        match self.lookup(variable)? {
            Some(setting) if text::is_placeholder(&setting.text) => {
                Err(Error::config(&setting.name, text::PLACEHOLDER))
            }
            setting => Ok(setting),
        }
    }

    fn builder(&self) -> Result<Builder, Error> {
        let mut builder = self.credentials()?;
        builder.token_url = self.get("CLEAR_TOKEN_URL")?;
        if let Some(setting) = self.get("CLEAR_TOKEN_QUOTA")? {
            builder.quota = Quota::parse(&setting.name, &setting.text)?;
        }
        if let Some(setting) = self.get("CLEAR_REFUSAL_STATUSES")? {
            builder.refusal_statuses = values::statuses(&setting)?;
        }
        if let Some(setting) = self.get("CLEAR_STORE_OUTAGE")? {
            builder.store_outage = values::store_outage(&setting)?;
        }
        if let Some(setting) = self.get("CLEAR_TOKEN_TIMEOUT")? {
            builder.token_timeout = values::duration(&setting)?;
        }
        if let Some(setting) = self.get("CLEAR_TOKEN_HEADERS")? {
            builder.token_headers = values::headers(&setting)?;
        }
        if let Some(setting) = self.get("CLEAR_ALLOW_HTTP")? {
            let hosts =
                values::words(&setting.text).map(|host| Setting::new(setting.name.clone(), host));
            builder.http_hosts = hosts.collect();
        }
        #[cfg(feature = "rustls-no-provider")]
        if let Some(roots) = self.roots()? {
            builder.transport = Some(Transport::over(Connector::trusting(&roots)?));
        }
        if let Some(store) = self.store()? {
            builder.store = store;
        }
        Ok(builder)
    }

    /// Starts the builder. An access token is the initial token if there is a secret too, and
    /// otherwise stands in for the secret.
    fn credentials(&self) -> Result<Builder, Error> {
        let base_url = self.get(BASE_URL)?.ok_or_else(|| {
            let problem = "is not set; use a URL such as https://api-sandbox.clear.in";
            Error::config(&self.name(BASE_URL), problem)
        })?;
        match (self.secret(SECRET)?, self.secret(ACCESS_TOKEN)?) {
            (Some(secret), token) => {
                let token = token.map(|token| token.read_blocking()).transpose()?.flatten();
                let initial_token = token.map(|token| (token.expose().to_owned(), None));
                Ok(Builder { initial_token, ..Builder::new(base_url, secret) })
            }
            (None, Some(token)) => Ok(Builder {
                secret_kind: SecretKind::AccessToken,
                ..Builder::new(base_url, token)
            }),
            (None, None) => {
                let (file, token) =
                    (self.name("CLEAR_CLIENT_SECRET_FILE"), self.name(ACCESS_TOKEN));
                let problem = format!("or {file} must be set, or else {token}");
                Err(Error::config(&self.name(SECRET), problem))
            }
        }
    }

    /// The secret in `variable`, or in the file that the variable's `_FILE` form names.
    fn secret(&self, variable: &str) -> Result<Option<Secret>, Error> {
        Ok(match self.text_or_file(variable)? {
            (Some(secret), _) => Some(Secret::from(secret.text).named(secret.name)),
            (_, Some(file)) => Some(Secret::from_file(self.path(&file)?).named(file.name)),
            (None, None) => None,
        })
    }

    /// A setting and its `_FILE` form, of which at most one may be set.
    fn text_or_file(&self, variable: &str) -> Result<(Option<Setting>, Option<Setting>), Error> {
        match (self.get(variable)?, self.get(&format!("{variable}_FILE"))?) {
            (Some(text), Some(file)) => {
                Err(Error::config(&text.name, format!("and {} are both set; keep one", file.name)))
            }
            either => Ok(either),
        }
    }

    fn store(&self) -> Result<Option<AnyStore>, Error> {
        let setting = match self.text_or_file("CLEAR_TOKEN_STORE")? {
            (Some(setting), _) => setting,
            (_, Some(file)) => {
                let contents = Secret::from_file(self.path(&file)?).named(file.name.clone());
                let Some(contents) = contents.read_blocking()? else { return Ok(None) };
                Setting::new(file.name, contents.expose())
            }
            (None, None) => return Ok(None),
        };
        let path = self.path(&setting)?;
        let location = store::Location {
            setting: &setting.name,
            text: &path.to_string_lossy(),
            #[cfg(feature = "rustls-no-provider")]
            roots: self.roots()?.unwrap_or_default(),
        };
        store::open_at(&location).map(Some)
    }

    #[cfg(feature = "rustls-no-provider")]
    fn roots(&self) -> Result<Option<Roots>, Error> {
        let Some(setting) = self.get("CLEAR_CA_FILE")? else {
            return Ok(None);
        };
        Roots::from_file(&setting.name, self.path(&setting)?).map(Some)
    }

    fn path(&self, setting: &Setting) -> Result<PathBuf, Error> {
        text::expand_home(&setting.text, |name| self.environment(name))
            .map_err(|problem| Error::config(&setting.name, problem))
    }
}
