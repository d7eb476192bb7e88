//! Parsers for the settings that are lists, choices or durations. [`source`](super::source) calls them.

use std::time::Duration;

use http::{HeaderName, HeaderValue, StatusCode};
use jiff::SignedDuration;

use super::Setting;
use crate::{error::Error, manager::StoreOutage, util::text};

/// The items of a list such as `a, b`, `a b` or `["a"; "b"]`.
pub(super) fn words(list: &str) -> impl Iterator<Item = &str> {
    // An IPv6 address has brackets of its own.
    let bracketed = list.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
    let list = bracketed.filter(|inner| !inner.contains("::")).unwrap_or(list);
    let words = list.split(|c: char| c.is_whitespace() || ",;|".contains(c));
    words.map(text::tidy).filter(|word| !word.is_empty())
}

pub(super) fn statuses(setting: &Setting) -> Result<Vec<StatusCode>, Error> {
    let statuses = words(&setting.text).map(str::parse).collect::<Result<Vec<_>, _>>();
    check_statuses(&setting.name, statuses.unwrap_or_default())
}

/// Only some statuses can mean a dead token. After a 5xx the request may have taken effect, and a 429 is
/// about the rate.
pub(super) fn check_statuses(name: &str, list: Vec<StatusCode>) -> Result<Vec<StatusCode>, Error> {
    if list.is_empty()
        || list.iter().any(|status| !status.is_client_error() || status.as_u16() == 429)
    {
        let problem = "must be a list of 4xx statuses other than 429, such as 401, 403";
        return Err(Error::config(name, problem));
    }
    Ok(list)
}

pub(super) fn store_outage(setting: &Setting) -> Result<StoreOutage, Error> {
    match setting.text.to_ascii_lowercase().as_str() {
        "wait" => Ok(StoreOutage::Wait),
        "continue" => Ok(StoreOutage::Continue),
        _ => Err(Error::config(&setting.name, "must be wait or continue")),
    }
}

/// A bare number is in seconds.
pub(super) fn duration(setting: &Setting) -> Result<Duration, Error> {
    let text = setting.text.to_ascii_lowercase();
    let duration = text.parse::<SignedDuration>().or_else(|_| format!("{text}s").parse());
    let duration = duration.ok().filter(SignedDuration::is_positive);
    duration
        .map(SignedDuration::unsigned_abs)
        .ok_or_else(|| Error::config(&setting.name, "must be a time above zero, such as 90s or 2m"))
}

/// A value may hold commas only if the headers are on lines of their own.
pub(super) fn headers(setting: &Setting) -> Result<Vec<(HeaderName, HeaderValue)>, Error> {
    let separator = if setting.text.contains('\n') { '\n' } else { ',' };
    let lines = setting.text.split(separator).map(text::tidy).filter(|line| !line.is_empty());
    let parse = |line: &str| {
        let (name, value) = line.split_once([':', '='])?;
        Some((name.trim().parse().ok()?, text::tidy(value).parse().ok()?))
    };
    lines.map(parse).collect::<Option<_>>().ok_or_else(|| {
        Error::config(&setting.name, "must be `name: value` pairs, with commas or lines between")
    })
}
