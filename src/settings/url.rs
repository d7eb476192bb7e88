//! Checks the URLs and host names in the settings, and brings them into a normal form.
//!
//! The token URL is part of a record's key in the store. If two spellings of it gave two records,
//! their users would revoke each other's token.

use std::borrow::Cow;

use http::{Uri, uri::Authority};

use super::Setting;
use crate::{
    error::Error,
    util::{origin::Origin, text},
};

/// A URL in normal form: a lower-case host, no default port and no trailing slash.
pub(super) struct Url {
    setting: Cow<'static, str>,
    pub origin: Origin,
    /// Without a trailing slash.
    pub path: String,
}

impl Url {
    pub fn parse(setting: &Setting, allows_http: impl Fn(&Origin) -> bool) -> Result<Self, Error> {
        let fail = |problem| Error::config(&setting.name, problem);
        let text = text::tidy(&setting.text);
        if text.is_empty() {
            return Err(fail("is empty"));
        }
        let uri = text.parse::<Uri>().ok().filter(|_| text.is_ascii());
        let (origin, uri) = uri
            .and_then(|uri| Some((Origin::of(&uri)?, uri)))
            .ok_or_else(|| fail("must be a URL such as https://api-sandbox.clear.in"))?;
        if uri.authority().is_some_and(|authority| authority.as_str().contains('@')) {
            return Err(fail("must not hold a user name or password"));
        }
        if text.contains(['?', '#']) {
            return Err(fail("must not have a query or a fragment"));
        }
        if !(origin.is_https() || origin.is_loopback() || allows_http(&origin)) {
            return Err(fail(
                "must use https; plain http needs loopback, CLEAR_ALLOW_HTTP or `Builder::allow_http`",
            ));
        }
        Ok(Self {
            setting: setting.name.clone(),
            origin,
            path: uri.path().trim_end_matches('/').to_owned(),
        })
    }

    pub fn join(&self, path: &str) -> Result<Uri, Error> {
        let url = format!("{}{}{path}", self.origin, self.path);
        url.parse().map_err(|_| Error::config(&self.setting, "is too long"))
    }
}

/// A host that may be reached over plain http, on one port or on any.
pub(super) struct Host(Authority);

impl Host {
    pub fn parse(setting: &Setting) -> Result<Self, Error> {
        let text = text::tidy(&setting.text).to_ascii_lowercase();
        let text = text.trim_start_matches("http://").trim_end_matches('/');
        let is_switch = ["true", "false", "yes", "no", "on", "off", "0", "1"].contains(&text);
        let host = text.parse().ok().filter(|_| !is_switch && !text.contains(['*', '@']));
        host.map(Self).ok_or_else(|| {
            Error::config(
                &setting.name,
                "must name the host, such as fake-clear or fake-clear:8080",
            )
        })
    }

    pub fn matches(&self, origin: &Origin) -> bool {
        match self.0.port() {
            Some(_) => origin.matches("http", self.0.as_str()),
            None => origin.authority().host() == self.0.as_str(),
        }
    }
}
