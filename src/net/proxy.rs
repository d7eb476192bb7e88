//! Decides whether a connection goes through a proxy, from `HTTPS_PROXY` and `NO_PROXY`.
//!
//! hyper-util does the matching. This module adds the spellings of `NO_PROXY` that other tools
//! accept, and makes an unusable proxy URL an error.

use std::fmt;

use http::{HeaderValue, Uri};
use hyper_util::client::proxy::matcher::{Intercept, Matcher};

use crate::{
    error::Error,
    util::{origin::Origin, text},
};

#[derive(PartialEq)]
pub(super) struct Proxies {
    /// Where `url` came from, for error messages.
    setting: &'static str,
    url: String,
    except: String,
}

/// The proxy for one destination. `Display` shows its origin and its setting, but no credentials.
pub(super) struct Proxy {
    setting: &'static str,
    origin: Origin,
    intercept: Intercept,
}

impl Proxies {
    pub fn from_env() -> Self {
        let url = first_variable(&["HTTPS_PROXY", "https_proxy", "ALL_PROXY", "all_proxy"]);
        let except = first_variable(&["NO_PROXY", "no_proxy"]).unwrap_or_default();
        let (setting, url) = url.unwrap_or_default();
        Self::new(setting, &url, &except.1)
    }

    /// An empty `url` means no proxy.
    pub fn new(setting: &'static str, url: &str, except: &str) -> Self {
        Self { setting, url: text::tidy(url).into(), except: text::tidy(except).into() }
    }

    pub fn route(&self, destination: &Uri) -> Result<Option<Proxy>, Error> {
        let except = exceptions(&self.except, destination.port_u16().unwrap_or(443));
        let through =
            |url| Matcher::builder().https(url).no(&except).build().intercept(destination);
        // hyper-util drops a URL that it cannot parse, and going direct would then look like a fault
        // in Clear's allow-list. So ask first with a valid placeholder, to learn whether this
        // destination needs a proxy at all.
        if self.url.is_empty() || through("http://any").is_none() {
            return Ok(None);
        }
        // An unescaped `/`, `?` or `#` in a password ends the host early. Part of the password would
        // then be taken for the proxy's host, looked up and shown in errors.
        let after_scheme = self.url.split_once("://").map_or(&*self.url, |(_, rest)| rest);
        let credentials = after_scheme.rsplit_once('@').unwrap_or_default().0;
        let proxy = through(&self.url)
            .filter(|_| !credentials.contains(['/', '?', '#']))
            .filter(|intercept| !intercept.uri().to_string().contains('@'))
            .and_then(|intercept| {
                let origin = Origin::of(intercept.uri())?;
                Some(Proxy { setting: self.setting, origin, intercept })
            });
        let problem = "must be an http:// or https:// URL, with any credentials percent-encoded";
        proxy.map(Some).ok_or_else(|| Error::config(self.setting, problem))
    }
}

impl Proxy {
    pub fn uri(&self) -> &Uri {
        self.intercept.uri()
    }

    pub fn credentials(&self) -> Option<&HeaderValue> {
        self.intercept.basic_auth()
    }
}

impl fmt::Display for Proxy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "through the proxy {} (set by {})", self.origin, self.setting)
    }
}

/// The entries of a `NO_PROXY` list that apply to `port`, in the forms that hyper-util knows.
fn exceptions(list: &str, port: u16) -> String {
    let entries = list.split([',', ';', '|', ' ', '\t', '\r', '\n']).filter_map(|entry| {
        let entry = text::tidy(entry);
        let entry = entry.strip_prefix("https://").unwrap_or(entry).trim_end_matches('/');
        let host = match entry.rsplit_once(':') {
            // A bare IPv6 address has colons, but no port.
            Some((host, only)) if !host.contains(':') || host.ends_with(']') => {
                (only.parse() == Ok(port)).then_some(host)?
            }
            _ => entry,
        };
        Some(match host {
            // hyper-util applies `*` to names only.
            "*" => "*,0.0.0.0/0,::/0",
            _ => host.trim_start_matches(['*', '[']).trim_end_matches(['.', ']']),
        })
    });
    entries.collect::<Vec<_>>().join(",")
}

fn first_variable(names: &[&'static str]) -> Option<(&'static str, String)> {
    names.iter().find_map(|&name| {
        let value = std::env::var_os(name)?.to_string_lossy().into_owned();
        (!text::tidy(&value).is_empty()).then_some((name, value))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_proxy_is_read_as_people_write_it() {
        let cases: [(&str, &[&str], &[&str]); 4] = [
            (
                "https://api.clear.test",
                &[
                    "*",
                    "a.test,*",
                    "*:443",
                    "clear.test",
                    ".clear.test",
                    "*.clear.test",
                    "*clear.test",
                    "*.CLEAR.test:443",
                    "api.clear.test:443",
                    "api.clear.test.",
                    "https://api.clear.test/",
                    "a.test api.clear.test",
                    "a.test; 'api.clear.test'",
                    "api.clear.test:80, api.clear.test:443",
                ],
                &["", ",", ".", "*.", "*:80", "lear.test", "*.lear.test", "api.clear.test:8443"],
            ),
            ("https://clear.test:8443", &["clear.test", "clear.test:8443"], &["clear.test:443"]),
            ("https://10.1.2.3", &["a,*", "10.1.2.3:443", "10.0.0.0/8"], &["10.1.2.3:80", "*.3"]),
            ("https://[::1]", &["*", "::1", "[::1]", "[::1]:443", "::/64"], &["[::1]:80", "::2"]),
        ];
        for (destination, direct, proxied) in cases {
            let is_direct = |list: &str| {
                let proxies = Proxies::new("HTTPS_PROXY", "http://proxy.test", list);
                proxies.route(&destination.parse().unwrap()).unwrap().is_none()
            };
            direct.iter().for_each(|list| assert!(is_direct(list), "{destination}: {list}"));
            proxied.iter().for_each(|list| assert!(!is_direct(list), "{destination}: {list}"));
        }
    }
}
