//! Builds a workspace's token manager from its [`Definition`].
//!
//! The library checks the fields, through [`Settings`]. Workspaces on one store share its connection.

use std::{collections::HashMap, io};

use clear_auth::{Builder, Settings, TokenManager};

use super::{
    credentials::read_setting,
    definition::Definition,
    fields::{IDENTITY, PAIRS, STORE},
    files::{Files, is_pipe},
    text::expand_home,
};
use crate::failure::Failure;

/// For each store that is open, a manager that uses it.
#[derive(Default)]
pub struct Stores(HashMap<StoreId, TokenManager>);

/// The store's folder or URL, and the CA file that its TLS connections trust.
pub type StoreId = (String, Option<String>);

impl Definition {
    /// Builds a manager, once `adjust` has added to the settings.
    pub fn manager(
        &self,
        stores: &mut Stores,
        adjust: impl FnOnce(Builder) -> Builder,
    ) -> Result<TokenManager, Failure> {
        // A pipe can be read only once, so the library gets the value that the command has read.
        let is_piped = |file| self.text(file).is_some_and(|path| is_pipe(&expand_home(path)));
        let piped: Vec<_> = PAIRS.into_iter().filter(|[_, file]| is_piped(file)).collect();
        if !self.is_from_file() && piped.is_empty() {
            // Read by the library itself, so that its errors name the variables.
            return Ok(adjust(Builder::from_env()?).build()?);
        }
        let mut files = Files::default();
        let mut definition = self.with_store_read(&mut files)?;
        for pair in piped {
            let value = read_setting(&definition, pair, &mut files)?;
            definition.set(pair, value);
        }
        definition.build(stores, adjust)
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
        let mut definition = self.clone();
        definition.fields.retain(|field, _| !IDENTITY.contains(&field.as_str()));
        let field = if self.has_secret() { "client_secret" } else { "access_token" };
        definition.fields.insert(field.to_owned(), credential.into());
        definition.build(stores, adjust)
    }

    /// A copy in which the contents of `token_store_file` are the `token_store`.
    pub fn with_store_read(&self, files: &mut Files) -> Result<Self, Failure> {
        let mut definition = self.clone();
        if self.text("token_store_file").is_some() {
            let store = read_setting(self, STORE, files)?;
            definition.set(STORE, store.map(|store| self.resolve_store(&store)));
        }
        Ok(definition)
    }

    /// `None` for a workspace that keeps its token in memory.
    pub fn store_id(&self) -> Option<StoreId> {
        Some((self.text("token_store")?.to_owned(), self.text("ca_file").map(str::to_owned)))
    }

    fn set(&mut self, [text, file]: [&str; 2], value: Option<String>) {
        self.fields.remove(file);
        self.fields.insert(text.to_owned(), value.into());
    }

    fn build(
        &self,
        stores: &mut Stores,
        adjust: impl FnOnce(Builder) -> Builder,
    ) -> Result<TokenManager, Failure> {
        let same_store = self.store_id().and_then(|id| stores.0.get(&id));
        let mut fields = self.fields.clone();
        if same_store.is_some() {
            fields.remove("token_store");
        }
        let settings: Settings = serde_json::from_value(fields.into()).map_err(io::Error::from)?;
        let mut builder = settings.builder()?.name(&self.name);
        if let Some(other) = same_store {
            builder = builder.store_of(other);
        }
        let tokens = adjust(builder).build()?;
        stores.add(self, &tokens);
        Ok(tokens)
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
