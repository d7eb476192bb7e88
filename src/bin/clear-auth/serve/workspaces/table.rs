//! Finds the workspace for the secret or key that a program shows.
//!
//! [`KeyTable`] never changes. A reload builds a new one and swaps it in, while each request keeps
//! the [`Session`] that it found. The session holds both the token and the host, so no reload can
//! pair one workspace's token with another's request.

use std::{
    collections::{BTreeMap, HashMap},
    hash::{Hash, Hasher},
    sync::{Arc, Once},
};

use arc_swap::ArcSwap;
use constant_time_eq::constant_time_eq;

use super::{
    key_rights::KeyRights,
    session::Session,
    token_path::TokenPaths,
    workspace::{Binding, Workspace},
};
use crate::config::Key;

/// The table that is in use.
pub type SharedTable = Arc<ArcSwap<KeyTable>>;

#[derive(Default)]
pub struct KeyTable {
    pub workspaces: BTreeMap<String, Arc<Workspace>>,
    pub token_paths: TokenPaths,
    by_key: HashMap<Credential, Access>,
    by_secret: HashMap<Credential, Access>,
    by_old_secret: HashMap<Credential, Access>,
    /// Every credential, under its last `shortest` bytes.
    by_ending: HashMap<Vec<u8>, Vec<Vec<u8>>>,
    shortest: usize,
}

/// Where one credential leads.
#[derive(Clone)]
pub struct Access {
    pub workspace: Arc<Workspace>,
    pub caller: Arc<Caller>,
    pub rights: Arc<KeyRights>,
    key: Credential,
    binding: Binding,
}

/// A workspace and one of its keys, by name.
pub struct Caller {
    pub workspace: Arc<str>,
    pub key: Arc<str>,
    /// False for the workspace that the variables define, whose log lines need no names.
    pub is_named: bool,
    /// Lets the access log register this caller's counters once, at its first request.
    pub first_request: Once,
}

/// Compared in constant time. The map's hash has a random key, so a lookup's time does not tell a
/// caller how close a guess was.
#[derive(Clone)]
struct Credential(Arc<[u8]>);

impl KeyTable {
    pub fn new(workspaces: Vec<Workspace>) -> Self {
        let workspaces: Vec<_> = workspaces.into_iter().map(Arc::new).collect();
        let mut table = Self::default();
        // The old keys go first, so that any which are still configured are overwritten.
        workspaces.iter().for_each(|workspace| table.add_old_credentials(workspace));
        workspaces.iter().for_each(|workspace| table.add_current_credentials(workspace));
        table.index_by_ending(&workspaces);

        let sessions = workspaces.iter().flat_map(|workspace| workspace.sessions());
        table.token_paths =
            TokenPaths::new(sessions.filter_map(|session| session.definition.text("token_url")));
        table.workspaces = workspaces
            .into_iter()
            .map(|workspace| (workspace.name().to_owned(), workspace))
            .collect();
        table
    }

    pub fn for_key(&self, shown: &[u8]) -> Option<&Access> {
        self.by_key.get(&Credential::from(shown))
    }

    /// A secret is both old and current while only its token URL is changing.
    pub fn for_secret(&self, shown: &[u8]) -> Option<&Access> {
        let shown = Credential::from(shown);
        let old = self.by_old_secret.get(&shown).filter(|access| access.session().is_some());
        old.or_else(|| self.by_secret.get(&shown))
    }

    /// Whether `text` holds any workspace's secret or key of `min_length` or more. The time that
    /// this takes does not grow with the number of workspaces.
    pub fn has_credential_in(&self, text: &[u8], min_length: usize) -> bool {
        (self.shortest..=text.len()).any(|end| {
            let candidates = self.by_ending.get(&text[end - self.shortest..end]);
            candidates.into_iter().flatten().any(|credential| {
                let start = end.saturating_sub(credential.len());
                credential.len() >= min_length && constant_time_eq(&text[start..end], credential)
            })
        })
    }

    fn add_current_credentials(&mut self, workspace: &Arc<Workspace>) {
        let current = &workspace.current.credentials;
        let old = workspace.outgoing().map(|outgoing| &outgoing.credentials);
        for key in &current.keys {
            let is_kept =
                old.is_some_and(|old| old.keys.iter().any(|kept| kept.value == key.value));
            let binding = if is_kept { Binding::Kept } else { Binding::New };
            self.add_key(Access::new(workspace, key, binding));
        }
        if let Some((secret, key)) = current.secret.as_ref().zip(current.default_key()) {
            self.by_secret
                .insert(secret.as_bytes().into(), Access::new(workspace, key, Binding::New));
        }
    }

    fn add_old_credentials(&mut self, workspace: &Arc<Workspace>) {
        let Some(old) = workspace.outgoing().map(|outgoing| &outgoing.credentials) else { return };
        let (Some(secret), Some(old_key)) = (&old.secret, old.default_key()) else { return };
        let current = &workspace.current.credentials;
        // The old key may have leaked, and the new one may be another company's.
        let interim_key = old.default_key_is_replaced_in(current).then(|| {
            Key::derive(secret, current.default_key().map_or("", |new_key| &new_key.value))
        });
        let access = Access::new(workspace, interim_key.as_ref().unwrap_or(old_key), Binding::Old);
        self.by_old_secret.insert(secret.as_bytes().into(), access.clone());
        self.add_key(access);
    }

    fn add_key(&mut self, access: Access) {
        self.by_key.insert(access.key.clone(), access);
    }

    fn index_by_ending(&mut self, workspaces: &[Arc<Workspace>]) {
        let generations = workspaces
            .iter()
            .flat_map(|workspace| workspace.outgoing().into_iter().chain([&workspace.current]));
        let mut values: Vec<&str> =
            generations.flat_map(|generation| generation.credentials.values()).collect();
        values.extend(
            self.by_old_secret.values().filter_map(|old| std::str::from_utf8(old.key()).ok()),
        );
        self.shortest = values.iter().map(|value| value.len()).min().unwrap_or_default();
        for value in values.into_iter().map(str::as_bytes) {
            let ending = value[value.len() - self.shortest..].to_vec();
            self.by_ending.entry(ending).or_default().push(value.to_vec());
        }
    }
}

impl Caller {
    pub fn new(workspace: &str, key: &str, is_named: bool) -> Arc<Self> {
        let first_request = Once::new();
        Arc::new(Self { workspace: workspace.into(), key: key.into(), is_named, first_request })
    }
}

impl Access {
    fn new(workspace: &Arc<Workspace>, key: &Key, binding: Binding) -> Self {
        let caller =
            Caller::new(workspace.name(), &key.name, workspace.current.definition.is_from_file());
        let (rights, key) =
            (workspace.rights[&key.name].clone(), Credential(key.value.clone().into()));
        Self { workspace: workspace.clone(), key, caller, rights, binding }
    }

    /// `None` for an old credential, once the new secret has a token.
    pub fn session(&self) -> Option<&Arc<Session>> {
        self.workspace.session(self.binding)
    }

    /// The key itself or, for a secret, the key that it is exchanged for.
    pub fn key(&self) -> &[u8] {
        &self.key.0
    }
}

impl From<&[u8]> for Credential {
    fn from(bytes: &[u8]) -> Self {
        Self(bytes.into())
    }
}

impl PartialEq for Credential {
    fn eq(&self, other: &Self) -> bool {
        constant_time_eq(&self.0, &other.0)
    }
}

impl Eq for Credential {}

impl Hash for Credential {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write(&self.0);
    }
}
