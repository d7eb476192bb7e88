//! URLs as people type them.

use http::Uri;

use super::Setting;
use crate::{
    error::Error,
    util::{origin::Origin, text},
};

/// A URL in normal form, so that every spelling names the same record.
pub(super) struct Url {
    setting: &'static str,
    pub origin: Origin,
    /// Without a trailing slash.
    pub path: String,
}

impl Url {
    pub fn parse(setting: &Setting, allow_http: bool) -> Result<Self, Error> {
        let fail = |problem| Error::config(setting.name, problem);
        let text = text::tidy(&setting.text);
        if text.is_empty() {
            return Err(fail("is empty"));
        }
        let uri = text.parse::<Uri>().ok().filter(|_| text.is_ascii());
        let (origin, uri) = uri
            .and_then(|uri| Some((Origin::of(&uri)?, uri)))
            .ok_or_else(|| fail("must be a URL such as https://api-sandbox.clear.in"))?;
        if uri.authority().is_some_and(|it| it.as_str().contains('@')) {
            return Err(fail("must not hold a user name or password"));
        }
        if text.contains(['?', '#']) {
            return Err(fail("must not have a query or a fragment"));
        }
        if !(origin.is_https() || origin.is_loopback() || allow_http) {
            return Err(fail("must use https; plain http needs loopback or `Builder::allow_http`"));
        }
        Ok(Self {
            setting: setting.name,
            origin,
            path: uri.path().trim_end_matches('/').to_owned(),
        })
    }

    pub fn join(&self, path: &str) -> Result<Uri, Error> {
        let url = format!("{}{}{path}", self.origin, self.path);
        url.parse().map_err(|_| Error::config(self.setting, "is too long"))
    }
}
