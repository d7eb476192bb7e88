//! What a key may do: the `[keys.NAME]` tables.
//!
//! Clear's servers may read a path more loosely than the gateway does. `/einv/../cancel` starts with
//! `/einv/` as text, and names `/cancel` once its dots are resolved. Guessing how each server
//! normalises would be fragile, so a key with an `allow` list may use only paths that every server
//! reads alike.

use std::{collections::BTreeMap, num::NonZeroU32, time::Duration};

use http::Method;
use percent_encoding::percent_decode_str;
use serde_json::Value;

use super::{
    fields::{self, KEYS},
    text::{check_key_name, tidy},
};

const METHODS: [&str; 7] = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"];

/// The default is every right.
#[derive(Clone, Default, PartialEq)]
pub struct Rights {
    pub allow: Option<Vec<Rule>>,
    pub rate: Option<Rate>,
}

#[derive(Clone, PartialEq)]
pub struct Rule {
    /// `None` for any method.
    method: Option<Method>,
    /// With no slash at its end, and so empty for the root.
    prefix: String,
}

#[derive(Clone, Copy, PartialEq)]
pub struct Rate {
    pub calls: NonZeroU32,
    pub window: Duration,
}

/// Reads the value of a `keys` field, which has a table for each key's name.
pub(super) fn parse(keys: Option<&Value>) -> Result<BTreeMap<String, Rights>, String> {
    let Some(keys) = keys else { return Ok(BTreeMap::new()) };
    let tables = keys.as_object().filter(|tables| tables.values().all(Value::is_object));
    let tables = tables.ok_or("keys must hold tables that each start with [keys.NAME]")?;
    let entry = |(name, table): (&String, &Value)| {
        check_key_name(name).map_err(|problem| format!("{KEYS} {problem}"))?;
        let rights = Rights::parse(table).map_err(|problem| format!("{KEYS}.{name} {problem}"))?;
        Ok((name.clone(), rights))
    };
    tables.iter().map(entry).collect()
}

impl Rights {
    fn parse(table: &Value) -> Result<Self, String> {
        let names = table.as_object().into_iter().flat_map(|table| table.keys());
        fields::check_names(names, &["allow", "rate"])
            .map_err(|problem| format!("has {problem}"))?;
        let allow = table.get("allow").map(|list| {
            let list =
                list.as_array().ok_or(r#"must have a list for allow, as in ["GET /einv/"]"#)?;
            let rule = |(number, rule): (usize, &Value)| {
                rule.as_str().and_then(Rule::parse).ok_or(format!(
                    "has an unusable entry in allow, number {number}; write a method or *, a space \
                     and the start of a path, with no wildcard or query, as in \"GET /einv/\""
                ))
            };
            (1..).zip(list).map(rule).collect::<Result<_, String>>()
        });
        let rate = table.get("rate").map(|rate| {
            rate.as_str().and_then(Rate::parse).ok_or(
                "has an unusable rate; write a count above zero for a second, minute, hour or day, \
                 as in \"60/minute\"",
            )
        });
        Ok(Self { allow: allow.transpose()?, rate: rate.transpose()? })
    }
}

impl Rule {
    fn parse(text: &str) -> Option<Self> {
        let (method, path) = tidy(text)?.split_once(char::is_whitespace)?;
        let method = match method.to_ascii_uppercase().as_str() {
            "*" => None,
            method if METHODS.contains(&method) => Some(method.parse().ok()?),
            _ => return None,
        };
        // `/einv/*` or `/einv/{id}` would be taken literally, and quietly match nothing.
        let path = path.trim_start();
        let is_usable = is_plain(path) && !path.contains(['*', '{', '<', ' ', ',']);
        is_usable.then(|| Self { method, prefix: path.trim_end_matches('/').to_owned() })
    }

    pub fn matches(&self, method: &Method, path: &str) -> bool {
        let is_under = |rest: &str| rest.is_empty() || rest.starts_with('/');
        self.method.as_ref().is_none_or(|allowed| allowed == method)
            && path.strip_prefix(&self.prefix).is_some_and(is_under)
            // No spelling can lead out of the root.
            && (self.prefix.is_empty() || is_plain(path))
    }

    pub fn allows_everything(&self) -> bool {
        self.method.is_none() && self.prefix.is_empty()
    }
}

/// Whether no server could find other segments in `path` than those between its slashes, however
/// often it decodes escapes, and whatever it does with dots, parameters or Unicode.
fn is_plain(path: &str) -> bool {
    let is_plain_segment = |segment: &str| {
        let bytes = || percent_decode_str(segment);
        bytes().all(|byte| matches!(byte, b' '..=b'~') && !b"/\\;%?#".contains(&byte))
            && bytes().any(|byte| !b". +".contains(&byte))
    };
    path.strip_prefix('/').is_some_and(|path| path.split_terminator('/').all(is_plain_segment))
}

impl Rate {
    fn parse(text: &str) -> Option<Self> {
        let text = tidy(text)?.to_ascii_lowercase().replace(" per ", "/");
        let (calls, unit) = text.split_once('/')?;
        let seconds = match unit.trim() {
            "second" | "sec" | "s" => 1,
            "minute" | "min" | "m" => 60,
            "hour" | "hr" | "h" => 3600,
            "day" | "d" => 86_400,
            _ => return None,
        };
        Some(Self { calls: calls.trim().parse().ok()?, window: Duration::from_secs(seconds) })
    }
}
