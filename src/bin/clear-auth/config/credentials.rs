//! The values of a workspace's secret and keys.
//!
//! A key is what a program shows to the gateway in place of a token. Each workspace with a secret
//! has a key named `default`, which the gateway gives to a program that shows the secret. Unless
//! the user sets that key, it is derived from the secret and the base URL. Every replica then has
//! the same key with nothing to store, and the key reveals nothing about the secret.

use std::{path::Path, sync::Arc};

use clear_auth::Secret;
use futures_util::FutureExt;
use ring::hmac;

use super::{
    definition::Definition,
    fields::{ACCESS_TOKEN, SECRET},
    files::Files,
    text::{self, DEFAULT_NAME, PLACEHOLDER, expand_home},
};
use crate::failure::Failure;

/// Programs hold derived keys in their settings, so this and the derivation never change.
const LABEL: &str = "clear-auth gateway key 1";
/// A key shorter than this earns a warning.
const SAFE_KEY_LENGTH: usize = 16;
/// Far more than any secret, key or token.
const MAX_FILE: u64 = 16 * 1024;

#[derive(Clone, Default)]
pub struct Credentials {
    pub secret: Option<String>,
    /// A token from the portal or, beside a secret, the token to start with.
    pub access_token: Option<String>,
    pub keys: Vec<Key>,
}

/// One value of a key. While a key is being changed, several values have its name.
#[derive(Clone, PartialEq)]
pub struct Key {
    pub name: String,
    pub value: Arc<str>,
    pub is_derived: bool,
}

impl Credentials {
    /// Reads the secret and the access token, but no key. Errors do not name the workspace.
    pub fn read(definition: &Definition, files: &mut Files) -> Result<Self, Failure> {
        if let Some(path) = definition.text("ca_file") {
            files.watch(&expand_home(path));
        }
        let secret = read_setting(definition, SECRET, files);
        let access_token = read_setting(definition, ACCESS_TOKEN, files);
        Ok(Self { secret: secret?, access_token: access_token?, keys: Vec::new() })
    }

    /// Reads the keys that the user has set. One that cannot be read is an error, and the others are
    /// read all the same.
    pub fn read_keys(&mut self, definition: &Definition, files: &mut Files) -> Result<(), Failure> {
        let mut lists = Vec::new();
        if let Some(key) = &definition.key {
            let label = definition.label("gateway_key");
            if !definition.key_files.is_empty() {
                return Err(Failure::usage(format!(
                    "{label} and {label}_FILE are both set; keep one"
                )));
            }
            lists.push((DEFAULT_NAME, parse_one(key, &label)));
        }
        for (name, path) in &definition.key_files {
            let label = key_file_label(definition, name);
            lists.push((name, read_file(definition, path, &label, parse_lines, files)));
        }
        self.keys.clear();
        for (name, values) in &lists {
            let key = |value: &Arc<str>| Key {
                name: (*name).to_owned(),
                value: value.clone(),
                is_derived: false,
            };
            self.keys.extend(values.iter().flatten().map(key));
        }
        lists.into_iter().try_for_each(|(_, values)| values.map(drop))
    }

    /// Adds the derived key, unless the user has set a `default`. `base_url` must be in the manager's
    /// normal form.
    pub fn derive_key(&mut self, base_url: &str) {
        if let (Some(secret), None) = (&self.secret, self.default_key()) {
            self.keys.push(Key::derive(secret, base_url));
        }
    }

    /// Fails if no program could use the workspace through a gateway.
    pub fn require_key(&self, definition: &Definition) -> Result<&Key, Failure> {
        self.default_key().or(self.keys.first()).ok_or_else(|| {
            let setting = match definition.is_from_file() {
                true => "key_files",
                false => "CLEAR_GATEWAY_KEY or CLEAR_GATEWAY_KEY_FILE",
            };
            Failure::usage(format!(
                "{setting} must be set, since there is no client secret to derive a key from"
            ))
        })
    }

    pub fn default_key(&self) -> Option<&Key> {
        self.keys.iter().find(|key| key.name == DEFAULT_NAME)
    }

    /// Whether the user has set another `default` key in the place of this one.
    pub fn default_key_is_replaced_in(&self, newer: &Self) -> bool {
        self.default_key().is_some_and(|old| match newer.default_key() {
            _ if newer.keys.iter().any(|key| key.name == old.name && key.value == old.value) => {
                false
            }
            Some(new) => !(old.is_derived && new.is_derived),
            None => !old.is_derived,
        })
    }

    /// The secret, the access token and the keys.
    pub fn values(&self) -> impl Iterator<Item = &str> {
        let keys = self.keys.iter().map(|key| &*key.value);
        self.secret.iter().chain(&self.access_token).map(String::as_str).chain(keys)
    }

    /// Warnings about values that are probably not what the user meant.
    pub fn doubts(&self, definition: &Definition) -> Vec<String> {
        let settings = [(&self.secret, SECRET), (&self.access_token, ACCESS_TOKEN)];
        let settings = settings.into_iter().filter_map(|(value, pair)| {
            Some(format!("{} {}", setting_label(definition, pair), misplaced(value.as_ref()?)?))
        });
        let keys = self.keys.iter().filter_map(|key| {
            let weakness = || {
                (key.value.len() < SAFE_KEY_LENGTH).then(|| {
                    format!(
                        "is short enough to guess; use {SAFE_KEY_LENGTH} random characters or more"
                    )
                })
            };
            let doubt = misplaced(&key.value).map(str::to_owned).or_else(weakness)?;
            Some(format!("{} {doubt}", key.label(definition)))
        });
        settings.chain(keys).collect()
    }
}

impl Key {
    /// A `default` key that only a holder of `secret` can work out, and that differs for each `context`.
    pub fn derive(secret: &str, context: &str) -> Self {
        let secret = hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes());
        let tag = hmac::sign(&secret, format!("{LABEL}\n{context}").as_bytes());
        let digits: String = tag.as_ref().iter().map(|byte| format!("{byte:02x}")).collect();
        Self {
            name: DEFAULT_NAME.to_owned(),
            value: format!("gateway-{digits}").into(),
            is_derived: true,
        }
    }

    pub(super) fn label(&self, definition: &Definition) -> String {
        match (self.is_derived, definition.is_from_file()) {
            (true, _) => "the derived key".to_owned(),
            (false, true) => key_file_label(definition, &self.name),
            (false, false) => definition.label("gateway_key"),
        }
    }
}

fn key_file_label(definition: &Definition, name: &str) -> String {
    match definition.is_from_file() {
        true => format!("key_files.{name}"),
        false => definition.label("gateway_key_file"),
    }
}

/// What the user calls whichever field of the pair is set.
pub(super) fn setting_label(definition: &Definition, [text, file]: [&str; 2]) -> String {
    definition.label(if definition.text(text).is_some() { text } else { file })
}

/// A setting that may be given as text or as a file.
pub(super) fn read_setting(
    definition: &Definition,
    pair @ [text, file]: [&str; 2],
    files: &mut Files,
) -> Result<Option<String>, Failure> {
    definition.check_pairs().map_err(Failure::usage)?;
    let label = setting_label(definition, pair);
    let values = match (definition.text(text), definition.text(file)) {
        (Some(text), _) => parse_one(text, &label)?,
        (_, Some(path)) => read_file(definition, path, &label, parse_one, files)?,
        (None, None) => Vec::new(),
    };
    Ok(values.first().map(ToString::to_string))
}

type Values = Result<Vec<Arc<str>>, Failure>;

fn read_file(
    definition: &Definition,
    path: &str,
    label: &str,
    parse: fn(&str, &str) -> Values,
    files: &mut Files,
) -> Values {
    let path = expand_home(path);
    let values = match files.read(&path, MAX_FILE) {
        Ok(bytes) => parse(&text::decode(&bytes), label),
        Err(error) => Err(Failure::usage(format!("{label} cannot be read: {error}"))),
    };
    values.inspect(|values| files.remember(&path, values)).or_else(|failure| {
        // A file is often missing or empty for a moment while it is replaced.
        let problem = format!("{}; the last value stays in use", failure.message);
        let last = files.last_values(&path).ok_or(failure)?;
        files.problems.push(definition.about(problem));
        Ok(last)
    })
}

/// Trims and checks a credential exactly as the library would, so that both see one value.
fn parse_one(text: &str, label: &str) -> Values {
    // A secret that is given as text has nothing to wait for.
    let problem = match Secret::from(text).expose().now_or_never() {
        Some(Ok(value)) if text::is_placeholder(&value) => format!("{label} {PLACEHOLDER}"),
        Some(Ok(value)) => return Ok(vec![value.into()]),
        Some(Err(error)) => error.to_string().replacen("the client secret", label, 1),
        None => format!("{label} cannot be read"),
    };
    Err(Failure::usage(problem))
}

/// A key file has a value on each line. Every line opens the workspace, so a comment, or a line of
/// some other kind of file, must never pass for a value.
fn parse_lines(text: &str, label: &str) -> Values {
    let lines: Vec<_> = text.split(['\r', '\n']).filter_map(text::tidy).collect();
    // A random key may start with `#`, so a lone line is a comment only if a space follows that.
    if lines.len() < 2 && !lines.iter().any(|line| line.split_whitespace().next() == Some("#")) {
        return parse_one(text, label);
    }
    let mut values = Vec::new();
    for line in lines.into_iter().filter(|line| !line.starts_with('#')) {
        let value = parse_one(line, label)?.remove(0);
        let is_other_syntax = value.starts_with("---")
            || value.starts_with(['{', '[', '<', ';'])
            || value.starts_with("// ")
            || value.contains(" #");
        if is_other_syntax {
            let problem = "has a line that is not a key; put one key on each line, and comments on \
                           lines that start with #";
            return Err(Failure::usage(format!("{label} {problem}")));
        }
        if !values.contains(&value) {
            values.push(value);
        }
    }
    if values.is_empty() { parse_one("", label) } else { Ok(values) }
}

/// What `value` looks like, if not like a secret. Base64 may start with `/` and end with `=`.
fn misplaced(value: &str) -> Option<&'static str> {
    if value.starts_with('#') {
        return Some("looks like a comment, but is in use as it stands");
    }
    let is_word = |word: &str| {
        !word.is_empty() && word.chars().all(|c| c.is_ascii_alphabetic() || "_- ".contains(c))
    };
    let has_folder = |path: &str| {
        let is_folder = |name: &str| is_word(name) && name == name.to_ascii_lowercase();
        path.split_once('/').is_some_and(|(name, _)| name.len() > 2 && is_folder(name))
    };
    let is_path = ["./", "../", "~/"].iter().any(|start| value.starts_with(start))
        || value.get(1..3) == Some(":\\")
        || value
            .strip_prefix('/')
            .is_some_and(|rest| has_folder(rest) || Path::new(value).exists());
    if is_path {
        return Some("holds what looks like a file's path, where the value itself belongs");
    }
    let (name, rest) = value.split_once('=')?;
    (is_word(name) && !rest.trim_matches('=').is_empty())
        .then_some("holds what looks like NAME=value, where the value alone belongs")
}
