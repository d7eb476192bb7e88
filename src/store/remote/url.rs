//! Splits a database's URL: `scheme://[user[:password]@][host[:port][,…]][/path][?options]`.
//!
//! General URL parsers refuse a list of hosts, and passwords that libpq and `redis-cli` accept.
//!
//! Errors here are the rest of a sentence that starts with the setting's name, such as "has no
//! host". They quote nothing that could be part of a password.

use std::{net::Ipv6Addr, time::Duration};

use percent_encoding::percent_decode_str;

const STRAY_AT: &str = "has an @ after its host, so its password may hold a / or a ?; \
                        the password must be percent-encoded, with %2F for / and %3F for ?";

/// While an attempt to connect hangs, no other starts. So a larger `connect_timeout`, such as one
/// that was meant in milliseconds, would keep the store down long after its server is back.
const LONGEST_CONNECT_TIMEOUT: Duration = Duration::from_secs(60);

pub(crate) struct Url<'a> {
    /// In lower case.
    pub scheme: String,
    pub user: Option<String>,
    /// `Some("")` for `user:@host`.
    pub password: Option<String>,
    /// A name may be empty.
    pub hosts: Vec<(String, Option<u16>)>,
    /// Still encoded, and without its leading slash.
    pub path: &'a str,
    query: &'a str,
}

/// Splits `text` and hands it to `interpret`.
pub(crate) fn parse<T>(
    text: &str,
    interpret: impl FnOnce(Url<'_>) -> Result<T, String>,
) -> Result<T, String> {
    let (scheme, rest) = text.split_once("://").ok_or("is not a URL, as it has no ://")?;
    let (login, rest) = split_login(rest);
    let split = || {
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (hosts, path) = rest.split_once('/').unwrap_or((rest, ""));
        if path.contains('@') {
            return Err(STRAY_AT.to_owned());
        }
        let (user, password) = login.split_once(':').map_or((login, None), |(a, b)| (a, Some(b)));
        Ok(Url {
            scheme: scheme.to_ascii_lowercase(),
            user: Some(decode(user)?).filter(|user| !user.is_empty()),
            password: password.map(decode).transpose()?,
            hosts: hosts.split(',').map(host).collect::<Result<_, _>>()?,
            path,
            query,
        })
    };
    // An unescaped / or ? in a password ends the login early, and the rest of the password is then
    // read as hosts, a path or options. Any other error could quote a piece of it.
    let is_cut = rest.contains('@') && !rest.contains("user=");
    split().and_then(interpret).map_err(|problem| if is_cut { STRAY_AT.into() } else { problem })
}

/// Splits off the login, which ends at the last `@` before the path. An `@` in an option's value, as
/// in `db?user=me@corp`, does not count.
fn split_login(rest: &str) -> (&str, &str) {
    let head = rest.split('/').next().unwrap_or_default();
    let starts_options = |&(at, _): &(usize, _)| {
        let hosts = head[..at].rsplit('@').next().unwrap_or_default();
        let option = head[at..].split('@').next().unwrap_or_default();
        option.contains('=') && hosts.split(',').all(|text| host(text).is_ok())
    };
    let end = head.match_indices('?').find(starts_options).map_or(head.len(), |(at, _)| at);
    head[..end].rfind('@').map_or(("", rest), |at| (&rest[..at], &rest[at + 1..]))
}

fn host(text: &str) -> Result<(String, Option<u16>), String> {
    let (name, port) = match text.trim().strip_prefix('[').and_then(|rest| rest.split_once(']')) {
        Some((address, port)) => (address, port.strip_prefix(':').unwrap_or(port)),
        None if text.parse::<Ipv6Addr>().is_ok() => {
            return Err("has an IPv6 address with no brackets; write [address]:port".into());
        }
        None if text.contains('=') => {
            return Err("has options among its hosts; write host:port?name=value&name=value".into());
        }
        None => text.trim().split_once(':').unwrap_or((text.trim(), "")),
    };
    let name = decode(name)?;
    let is_plain = |c: char| c.is_alphanumeric() || "-._:%".contains(c);
    if !name.starts_with('/') && !name.chars().all(is_plain) {
        return Err("has a host that is no name or address; is a placeholder left in it?".into());
    }
    Ok((name, self::port(port)?))
}

pub(crate) fn port(text: &str) -> Result<Option<u16>, String> {
    match text.parse() {
        _ if text.is_empty() => Ok(None),
        Ok(port @ 1..) => Ok(Some(port)),
        _ => Err("has a port that is no number from 1 to 65535; \
                  a password goes before the host, as in user:password@host:port"
            .into()),
    }
}

pub(crate) fn decode(text: &str) -> Result<String, String> {
    let decoded = percent_decode_str(text).decode_utf8();
    Ok(decoded.map_err(|_| "has a % escape that is not UTF-8; write a plain % as %25")?.into())
}

/// Reads a `connect_timeout`, in seconds. Zero means no limit to other clients, and the default here.
pub(crate) fn connect_timeout(text: &str) -> Option<Duration> {
    let Ok(seconds) = text.trim().trim_end_matches('s').parse::<f64>() else {
        tracing::warn!("the token store's connect_timeout is no number of seconds, and is ignored");
        return None;
    };
    let longest = LONGEST_CONNECT_TIMEOUT.as_secs_f64();
    (seconds > 0.0).then(|| Duration::from_secs_f64(seconds.min(longest)))
}

impl Url<'_> {
    /// Each option's name, and its value still encoded.
    pub fn options(&self) -> impl Iterator<Item = (&str, &str)> {
        let pairs = self.query.split('&').filter(|pair| !pair.is_empty());
        pairs.map(|pair| pair.split_once('=').unwrap_or((pair, "")))
    }

    /// An unknown option is an error: with a misspelt `prefix` or `table` ignored, this process would
    /// keep a token of its own. The name is quoted only where it cannot be part of a password.
    pub fn unknown_option(&self, name: &str, advice: &str) -> String {
        let mut earlier = self.options().map(|(name, _)| name).take_while(|other| *other != name);
        let is_word = name.len() <= 32 && name.chars().all(|c| c.is_ascii_alphabetic() || c == '_');
        let may_be_in_login = self.query.find(name) < self.query.rfind('@');
        if earlier.any(|name| name.to_ascii_lowercase().contains("password")) {
            format!("has an unknown option after a password, in which & must be %26; {advice}")
        } else if is_word && !may_be_in_login {
            format!("has an unknown option, `{name}`; {advice}")
        } else {
            format!("has an unknown option; {advice}")
        }
    }
}
