//! Turns settings, as people type them, into the checked [`Config`] that a manager runs on.
//!
//! All settings end up in a [`Builder`], and [`Builder::build`] in this file checks them. A program
//! can fill the builder in code. Settings that come as text, from the environment ([`env`](mod@env)) or a
//! config file ([`Settings`]), go through the one reader in [`source`], so both have the same rules.
//!
//! An error names the setting and never quotes its value, which may be a secret in the wrong place.

mod builder;
mod env;
mod fields;
mod file;
mod source;
#[cfg(test)]
mod tests;
mod url;
mod values;

use std::borrow::Cow;

use http::{HeaderMap, HeaderName, HeaderValue};

pub use self::{builder::Builder, file::Settings};
use self::{source::Source, url::Url};
use crate::{
    api::{
        endpoint::{Endpoint, SECRET_HEADER, TOKEN_PATH},
        scope::Scope,
    },
    error::Error,
    manager::{Config, TokenManager},
    net::Transport,
    util::credential::Credential,
};

/// A setting's text as it was typed, and the setting's name for use in errors.
#[derive(Clone)]
struct Setting {
    name: Cow<'static, str>,
    text: String,
}

impl Setting {
    fn new(name: impl Into<Cow<'static, str>>, text: impl Into<String>) -> Self {
        Self { name: name.into(), text: text.into() }
    }
}

impl Builder {
    /// Builds the manager. It sends nothing and needs no runtime.
    ///
    /// # Errors
    ///
    /// [`ErrorKind::Config`](crate::ErrorKind::Config), naming the setting that is missing or
    /// unusable. Its value is never quoted.
    pub fn build(self) -> Result<TokenManager, Error> {
        let http_hosts =
            self.http_hosts.iter().map(url::Host::parse).collect::<Result<Vec<_>, _>>()?;
        let parse = |setting| {
            Url::parse(setting, |origin| {
                self.allow_http || http_hosts.iter().any(|host| host.matches(origin))
            })
        };
        let base = parse(&self.base_url)?;
        let url = match &self.token_url {
            Some(setting) => parse(setting)?.join("")?,
            None if base.path.ends_with(TOKEN_PATH) => {
                let problem = "must not end with the token endpoint's path";
                return Err(Error::config(&self.base_url.name, problem));
            }
            None => base.join(TOKEN_PATH)?,
        };
        let others = self.origins.iter().map(|origin| Ok(parse(origin)?.origin));
        let others = others.collect::<Result<_, Error>>()?;
        if self.quota.limit() == 0 {
            return Err(Error::config("the quota", "must be above zero"));
        }
        if self.token_timeout.is_zero() {
            return Err(Error::config("the token timeout", "must be above zero"));
        }
        let initial_token = self.initial_token.map(|(token, expires_at)| {
            let token = Credential::parse(&token);
            let token = token.map_err(|problem| Error::config("the initial token", problem))?;
            Ok::<_, Error>((token, expires_at.map(Into::into)))
        });
        let transport = self.transport.map_or_else(Transport::new, Ok)?;
        transport.check(&url)?;

        let scope = Scope::new(base.origin, &base.path, others, self.headers);
        let config = Config {
            name: self.name,
            refusal_statuses: values::check_statuses(
                "the refusal statuses",
                self.refusal_statuses,
            )?,
            endpoint: Endpoint {
                url,
                transport,
                timeout: self.token_timeout,
                headers: token_headers(self.token_headers)?,
            },
            secret: self.secret,
            secret_kind: self.secret_kind,
            store: self.store,
            store_outage: self.store_outage,
            quota: self.quota,
            max_wait: self.max_wait,
            wall_clock: self.wall_clock,
            initial_token: initial_token.transpose()?,
        };
        TokenManager::new(scope, config)
    }
}

fn token_headers(list: Vec<(HeaderName, HeaderValue)>) -> Result<HeaderMap, Error> {
    let mut headers = HeaderMap::new();
    for (name, mut value) in list {
        if name == SECRET_HEADER {
            return Err(Error::config("the token headers", "must not include the client secret's"));
        }
        value.set_sensitive(true);
        headers
            .try_append(name, value)
            .map_err(|_| Error::config("the token headers", "are too many"))?;
    }
    Ok(headers)
}
