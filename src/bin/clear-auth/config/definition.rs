//! One workspace's settings as they were written, and the manager that is built from them.
//!
//! The library checks the fields, through [`Settings`]. This module adds the workspace's name to
//! its errors, and lets workspaces on one store share the connection.

use std::{
    collections::{BTreeMap, HashMap},
    fmt::Display,
    io,
};

use clear_auth::{Builder, Settings, TokenManager};
use serde_json::{Map, Value};

use super::variables;
use crate::failure::Failure;

/// The fields of [`Settings`].
pub(super) const FIELDS: [&str; 14] = [
    "base_url",
    "client_secret",
    "client_secret_file",
    "access_token",
    "access_token_file",
    "token_store",
    "store_outage",
    "token_quota",
    "refusal_statuses",
    "token_url",
    "token_timeout",
    "token_headers",
    "ca_file",
    "allow_http",
];

#[derive(Clone)]
pub struct Definition {
    pub name: String,
    pub(super) origin: Origin,
    pub(super) fields: Map<String, Value>,
    /// The path of each key's file, by the key's name.
    pub(super) key_files: BTreeMap<String, String>,
    /// `CLEAR_GATEWAY_KEY`. A config file has no way to hold a key itself.
    pub(super) key: Option<String>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Origin {
    Variables,
    File,
}

/// For each store that is open, a manager that uses it.
#[derive(Default)]
pub struct Stores(HashMap<StoreId, TokenManager>);

/// The store's folder or URL, and the CA file that its TLS connections trust.
type StoreId = (String, Option<String>);

impl Definition {
    pub fn is_from_file(&self) -> bool {
        self.origin == Origin::File
    }

    /// A field's text, unless the field is unset or empty.
    pub fn text(&self, field: &str) -> Option<&str> {
        tidy(self.fields.get(field)?.as_str()?)
    }

    /// False if a token from the portal stands in for the secret.
    pub fn has_secret(&self) -> bool {
        self.text("client_secret").or(self.text("client_secret_file")).is_some()
    }

    /// Whether two definitions differ in their keys at most.
    pub fn has_same_settings(&self, other: &Self) -> bool {
        self.name == other.name && self.fields == other.fields
    }

    /// What the user calls a field: its own name, or its variable's.
    pub fn label(&self, field: &str) -> String {
        match self.origin {
            Origin::Variables => variables::name_of(field),
            Origin::File => field.to_owned(),
        }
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
            Origin::File => format!("workspace `{}`: {message}", self.name),
        }
    }

    /// Builds a manager, once `adjust` has added to the settings.
    pub fn manager(
        &self,
        stores: &mut Stores,
        adjust: impl FnOnce(Builder) -> Builder,
    ) -> Result<TokenManager, Failure> {
        let open = self.store_id().and_then(|id| stores.0.get(&id));
        let mut builder = match self.origin {
            // Read by the library itself, so that its errors name the variables.
            Origin::Variables => Builder::from_env()?,
            Origin::File => self.builder(self.fields.clone(), open)?,
        };
        builder = adjust(builder);
        self.finish(builder, stores)
    }

    /// Builds a manager for one value of the secret, or of the token from the portal if there is no
    /// secret. The manager ignores changes to that value's file.
    ///
    /// With a secret, it starts with no token unless `adjust` gives it one, because the definition's
    /// `access_token` may belong to an earlier secret.
    pub fn manager_for_credential(
        &self,
        credential: &str,
        stores: &mut Stores,
        adjust: impl FnOnce(Builder) -> Builder,
    ) -> Result<TokenManager, Failure> {
        let mut fields = self.fields.clone();
        fields.retain(|name, _| name != "client_secret_file" && !name.starts_with("access_token"));
        let field = if self.has_secret() { "client_secret" } else { "access_token" };
        fields.insert(field.to_owned(), credential.into());
        let open = self.store_id().and_then(|id| stores.0.get(&id));
        self.finish(adjust(self.builder(fields, open)?), stores)
    }

    fn builder(
        &self,
        mut fields: Map<String, Value>,
        same_store: Option<&TokenManager>,
    ) -> Result<Builder, Failure> {
        if same_store.is_some() {
            fields.remove("token_store");
        }
        let settings: Settings = serde_json::from_value(fields.into()).map_err(io::Error::from)?;
        let builder = settings.builder()?.name(&self.name);
        Ok(match same_store {
            Some(other) => builder.store_of(other),
            None => builder,
        })
    }

    fn finish(&self, builder: Builder, stores: &mut Stores) -> Result<TokenManager, Failure> {
        let tokens = builder.build()?;
        stores.add(self, &tokens);
        Ok(tokens)
    }

    fn store_id(&self) -> Option<StoreId> {
        Some((self.text("token_store")?.to_owned(), self.text("ca_file").map(str::to_owned)))
    }
}

impl Stores {
    /// Lets later workspaces with the same store use the connection of `tokens`.
    pub fn add(&mut self, definition: &Definition, tokens: &TokenManager) {
        if let Some(id) = definition.store_id() {
            self.0.entry(id).or_insert_with(|| tokens.clone());
        }
    }
}

/// Drops padding and wrapping quotes as the library does. `None` if that leaves nothing.
pub(super) fn tidy(text: &str) -> Option<&str> {
    const QUOTES: [(char, char); 4] = [('"', '"'), ('\'', '\''), ('“', '”'), ('‘', '’')];
    let is_padding = |c: char| c.is_whitespace() || "\0\u{1A}\u{200B}\u{FEFF}".contains(c);

    let mut text = text.trim_matches(is_padding);
    while let Some(inner) =
        QUOTES.iter().find_map(|&(open, close)| text.strip_prefix(open)?.strip_suffix(close))
    {
        text = inner.trim_matches(is_padding);
    }
    (!text.is_empty()).then_some(text)
}
