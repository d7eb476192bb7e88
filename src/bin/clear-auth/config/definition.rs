//! A workspace's settings as they were written. They say where its secret and keys are, and what
//! each key may do.

use std::{collections::BTreeMap, fmt::Display, path::Path, sync::Arc};

use super::{
    fields::{IDENTITY, PAIRS, SECRET, Table},
    rights::Rights,
    text::{DEFAULT_NAME, tidy},
};
use crate::failure::Failure;

/// What the config file or the variables define.
pub struct Config {
    /// In order of name. There is at least one.
    pub workspaces: Vec<Definition>,
    /// About the file as a whole.
    pub warnings: Vec<String>,
}

#[derive(Clone)]
pub struct Definition {
    pub name: String,
    pub(super) origin: Origin,
    /// The fields of the library's [`Settings`](clear_auth::Settings).
    pub(super) fields: Table,
    /// The path of each key's file, by the key's name.
    pub(super) key_files: BTreeMap<String, String>,
    /// `CLEAR_GATEWAY_KEY`. A config file has no way to hold a key itself.
    pub(super) key: Option<String>,
    /// By the key's name. A key with no entry has every right.
    pub(super) rights: BTreeMap<String, Rights>,
    pub(super) mistake: Option<Mistake>,
}

#[derive(Clone)]
pub(super) enum Origin {
    Variables,
    File { folder: Arc<str> },
}

/// Why a definition must not be used.
#[derive(Clone)]
pub(super) enum Mistake {
    /// Nothing in it can be relied on. With a misspelt `key_files`, it would seem to have no keys.
    Unreadable(String),
    /// It still says truly which keys there are.
    Rights(String),
}

impl Definition {
    pub(super) fn new(name: String, origin: Origin) -> Self {
        let (fields, key_files, rights) = Default::default();
        Self { name, origin, fields, key_files, key: None, rights, mistake: None }
    }

    /// Fails if it was written wrongly. The failure names the workspace already.
    pub fn check(&self) -> Result<(), Failure> {
        match &self.mistake {
            Some(Mistake::Unreadable(problem) | Mistake::Rights(problem)) => {
                Err(Failure::usage(problem))
            }
            None => Ok(()),
        }
    }

    pub(super) fn check_pairs(&self) -> Result<(), String> {
        match PAIRS.iter().find(|pair| pair.iter().all(|field| self.text(field).is_some())) {
            Some([text, file]) => {
                Err(format!("{} and {} are both set; keep one", self.label(text), self.label(file)))
            }
            None => Ok(()),
        }
    }

    pub fn is_from_file(&self) -> bool {
        matches!(self.origin, Origin::File { .. })
    }

    /// A field's text, unless the field is unset or empty.
    pub fn text(&self, field: &str) -> Option<&str> {
        tidy(self.fields.get(field)?.as_str()?)
    }

    /// False if a token from the portal stands in for the secret.
    pub fn has_secret(&self) -> bool {
        SECRET.iter().any(|field| self.text(field).is_some())
    }

    pub(super) fn has_key(&self, name: &str) -> bool {
        self.key_files.contains_key(name) || (name == DEFAULT_NAME && self.has_secret())
    }

    pub fn key_file(&self, key_name: &str) -> Option<&String> {
        self.key_files.get(key_name)
    }

    pub fn rights_of(&self, key_name: &str) -> Rights {
        self.rights.get(key_name).cloned().unwrap_or_default()
    }

    /// Whether two definitions differ in their keys at most.
    pub fn has_same_settings(&self, other: &Self) -> bool {
        self.name == other.name && self.fields == other.fields
    }

    /// Its secret, token and keys, or their paths. A rename leaves these as they were.
    pub fn credentials_as_written(&self) -> impl Iterator<Item = &str> {
        let identity = IDENTITY.iter().filter_map(|field| self.text(field));
        identity.chain(self.key_files.values().map(String::as_str))
    }

    /// What stands in for `newer` while that cannot be used: these settings, without the keys that
    /// `newer` has removed. A revocation must not wait until some other mistake is corrected.
    pub fn standing_in_for(&self, newer: &Self) -> Self {
        let mut stand_in = self.clone();
        if !matches!(newer.mistake, Some(Mistake::Unreadable(_))) {
            stand_in.key_files.retain(|name, path| {
                newer.key_files.contains_key(name) || newer.names_key_file(path)
            });
        }
        if newer.mistake.is_none() {
            stand_in.rights.extend(newer.rights.clone());
        }
        stand_in
    }

    fn names_key_file(&self, path: &str) -> bool {
        self.key_files.values().any(|own| own == path)
    }

    /// Makes a relative path start at the config file's folder.
    pub(super) fn resolve(&self, path: &str) -> String {
        let is_under_home = path.split(['/', '\\']).next() == Some("~");
        match &self.origin {
            Origin::File { folder } if !is_under_home => {
                Path::new(&**folder).join(path).to_string_lossy().into_owned()
            }
            _ => path.to_owned(),
        }
    }

    /// A mistake such as `cache:6379` must reach the library as it was written. Joined to the file's
    /// folder, it would pass for a folder.
    pub(super) fn resolve_store(&self, store: &str) -> String {
        let is_folder = !store.contains("://") && clear_auth::store::open(store).is_ok();
        if is_folder { self.resolve(store) } else { store.to_owned() }
    }

    /// What the user calls a field: its own name, or its variable's.
    pub fn label(&self, field: &str) -> String {
        if self.is_from_file() { field.to_owned() } else { variable_for(field) }
    }

    /// Says which workspace a failure belongs to.
    pub fn locate(&self, failure: impl Into<Failure>) -> Failure {
        let Failure { code, message } = failure.into();
        Failure { code, message: self.about(message) }
    }

    /// Says which workspace a message is about, where there could be more than one.
    pub fn about(&self, message: impl Display) -> String {
        match self.origin {
            Origin::Variables => message.to_string(),
            Origin::File { .. } => format!("workspace `{}`: {message}", self.name),
        }
    }
}

/// The variable that stands for a field of the config file.
pub(super) fn variable_for(field: &str) -> String {
    format!("CLEAR_{}", field.to_ascii_uppercase())
}
