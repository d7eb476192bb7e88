//! The values of a workspace's secret and keys.
//!
//! A key is what a program shows to the gateway in place of a token. Each workspace with a secret
//! has a key named `default`, which the gateway gives to a program that shows the secret. Unless
//! the user sets that key, it is derived from the secret and the base URL. Every replica then has
//! the same key with nothing to store, and the key reveals nothing about the secret.

use clear_auth::Secret;
use futures_util::FutureExt;
use ring::hmac;

use super::{DEFAULT_NAME, Definition, Files, files::expand_home};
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

#[derive(Clone, PartialEq)]
pub struct Key {
    pub name: String,
    pub value: String,
    pub is_derived: bool,
}

impl Credentials {
    /// Reads the secret and the access token, but no key. Errors do not name the workspace.
    pub fn read(definition: &Definition, files: &mut Files) -> Result<Self, Failure> {
        if let Some(path) = definition.text("ca_file") {
            files.watch(&expand_home(path));
        }
        let mut read = |field: &str| {
            let file = format!("{field}_file");
            let (text, path) = (definition.text(field), definition.text(&file));
            let labels = [definition.label(field), definition.label(&file)];
            read_either(definition, text, path, labels, files)
        };
        let (secret, access_token) = (read("client_secret")?, read("access_token")?);
        Ok(Self { secret, access_token, keys: Vec::new() })
    }

    /// Adds the keys. `base_url` must be in the manager's normal form.
    pub fn read_keys(
        &mut self,
        definition: &Definition,
        base_url: &str,
        files: &mut Files,
    ) -> Result<(), Failure> {
        let mut names: Vec<&str> = definition.key_files.keys().map(String::as_str).collect();
        if !names.contains(&DEFAULT_NAME) {
            names.push(DEFAULT_NAME);
        }
        for name in names {
            let path = definition.key_files.get(name).map(String::as_str);
            let labels = [definition.label("gateway_key"), key_file_label(definition, name)];
            let set = read_either(definition, definition.key.as_deref(), path, labels, files)?;
            let is_derived = set.is_none();
            if let Some(value) = set.or_else(|| Some(derive(self.secret.as_ref()?, base_url))) {
                self.keys.push(Key { name: name.to_owned(), value, is_derived });
            }
        }
        Ok(())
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

    /// The secret, the access token and the keys.
    pub fn values(&self) -> impl Iterator<Item = &str> {
        let keys = self.keys.iter().map(|key| &key.value);
        self.secret.iter().chain(&self.access_token).chain(keys).map(String::as_str)
    }
}

impl Key {
    /// A warning, if the key is short enough to guess.
    pub fn weakness(&self, definition: &Definition) -> Option<String> {
        (self.value.len() < SAFE_KEY_LENGTH).then(|| {
            let label = self.label(definition);
            format!(
                "{label} is short enough to guess; use {SAFE_KEY_LENGTH} random characters or more"
            )
        })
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

/// A credential that may be given as text or as a file, but not as both.
fn read_either(
    definition: &Definition,
    text: Option<&str>,
    path: Option<&str>,
    [text_label, file_label]: [String; 2],
    files: &mut Files,
) -> Result<Option<String>, Failure> {
    let path = match (text, path) {
        (None, None) => return Ok(None),
        (Some(text), None) => return parse(text.as_bytes(), &text_label).map(Some),
        (None, Some(path)) => expand_home(path),
        (Some(_), Some(_)) => {
            let problem = format!("{text_label} and {file_label} are both set; keep one");
            return Err(Failure::usage(problem));
        }
    };
    let value = match files.read(&path, MAX_FILE) {
        Ok(bytes) => parse(&bytes, &file_label),
        Err(error) => Err(Failure::usage(format!("{file_label} cannot be read: {error}"))),
    };
    match value {
        Ok(value) => {
            files.remember(&path, &value);
            Ok(Some(value))
        }
        // A file is often missing or empty for a moment while it is replaced.
        Err(failure) => {
            let problem = format!("{}; the last value stays in use", failure.message);
            let last = files.last_value(&path).ok_or(failure)?;
            files.problems.push(definition.about(problem));
            Ok(Some(last))
        }
    }
}

/// Decodes and trims a credential exactly as the library would, so that both see one value.
fn parse(bytes: &[u8], label: &str) -> Result<String, Failure> {
    // A secret that is given as bytes has nothing to wait for.
    match Secret::from(bytes).expose().now_or_never() {
        Some(Ok(value)) => Ok(value),
        Some(Err(error)) => {
            Err(Failure::usage(error.to_string().replacen("the client secret", label, 1)))
        }
        None => Err(Failure::usage(format!("{label} cannot be read"))),
    }
}

fn derive(secret: &str, base_url: &str) -> String {
    let secret = hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes());
    let tag = hmac::sign(&secret, format!("{LABEL}\n{base_url}").as_bytes());
    tag.as_ref().iter().fold("gateway-".to_owned(), |key, byte| key + &format!("{byte:02x}"))
}
