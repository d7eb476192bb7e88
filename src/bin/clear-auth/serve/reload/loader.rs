//! Builds the gateway's [`KeyTable`] from the configuration, at the start and for each reload.
//!
//! A reload keeps the session of every workspace whose settings and secret are unchanged, so it
//! costs no token and no connection. It takes effect whole or not at all. Loading reads files, and
//! so runs on a thread of its own; the [`Reloader`](super::Reloader) decides when.

use std::{
    collections::HashMap,
    net::{IpAddr, SocketAddr},
    path::PathBuf,
    sync::Arc,
};

use clear_auth::{ConnectionPool, Token};
use http::Uri;

use crate::{
    config::{self, Credentials, Definition, Files, Owners, Stores},
    failure::Failure,
    serve::{
        options::Options,
        workspaces::{Account, Generation, KeyTable, Session, Workspace},
    },
};

pub struct Loader {
    pub files: Files,
    config: Option<PathBuf>,
    listen: SocketAddr,
    /// The connections to Clear, which all workspaces share.
    pool: ConnectionPool,
    /// The last configuration that could be loaded.
    definitions: Vec<Definition>,
    /// The account that each configured `access_token` was first seen with. When the secret or the URL
    /// changes and that setting stays, the new account must not start with the old one's token.
    initial_token_owners: HashMap<String, Account>,
}

/// What a load can take over from the table that are in use.
struct Reusable<'a> {
    table: &'a KeyTable,
    by_account: HashMap<&'a Account, &'a Session>,
    stores: Stores,
}

impl Loader {
    pub fn new(options: &Options) -> Self {
        Self {
            files: Files::default(),
            config: options.config.clone(),
            listen: options.listen,
            pool: ConnectionPool::new(),
            definitions: Vec::new(),
            initial_token_owners: HashMap::new(),
        }
    }

    pub fn load(&mut self, old: &KeyTable) -> Result<KeyTable, Failure> {
        let definitions = config::load(self.config.as_deref(), &mut self.files)?;
        let table = self.table(&definitions, old)?;
        self.definitions = definitions;
        self.files.forget_unread();
        Ok(table)
    }

    /// Follows the secret and key files of the last good config file, while today's is unusable.
    pub fn load_last_good(&mut self, old: &KeyTable) -> Result<KeyTable, Failure> {
        self.table(&self.definitions.clone(), old)
    }

    fn table(&mut self, definitions: &[Definition], old: &KeyTable) -> Result<KeyTable, Failure> {
        let (mut reusable, mut owners) = (Reusable::from(old), Owners::default());
        let mut generations = Vec::with_capacity(definitions.len());
        for definition in definitions {
            let generation = self.generation(definition, &mut reusable).and_then(|generation| {
                owners.claim(definition, &generation.credentials)?;
                Ok(generation)
            });
            generations.push(generation.map_err(|failure| definition.locate(failure))?);
        }

        let handovers =
            Vec::from_iter(old.workspaces.values().filter(|it| it.outgoing().is_some()));
        let workspace = |current: Generation| {
            let name = current.session.definition.name.as_str();
            // An old secret that has moved to another workspace must stop serving this one at once.
            let is_still_ours = |previous: &&Generation| {
                let owner = owners.workspace_of(&previous.session.account.credential);
                owner.is_none_or(|owner| owner == name)
            };
            // A workspace that is renamed while its new secret has no token still needs its old one.
            let renamed = || {
                handovers
                    .iter()
                    .copied()
                    .find(|it| it.current.session.account == current.session.account)
            };
            let before = old.workspaces.get(name).or_else(renamed);
            let previous = before.map(|it| it.serving()).filter(is_still_ours);
            Workspace::new(current, previous)
        };
        Ok(KeyTable::new(generations.into_iter().map(workspace).collect()))
    }

    fn generation(
        &mut self,
        definition: &Definition,
        reusable: &mut Reusable<'_>,
    ) -> Result<Generation, Failure> {
        let mut credentials = Credentials::read(definition, &mut self.files)?;
        let account = Account::of(definition, &credentials);
        let configured_token = self.initial_token(&credentials, &account);
        let session = match reusable.session(definition, &account) {
            Some(session) => session,
            None => {
                // With the token that is already in use, even a move to a new store costs none.
                let held = reusable.by_account.get(&account).and_then(|it| it.held_token());
                let (token, stores) = (held.or(configured_token), &mut reusable.stores);
                Arc::new(Session::new(definition, account, token, stores, &self.pool)?)
            }
        };
        if leads_to(session.tokens.base_url(), self.listen) {
            let setting = definition.label("base_url");
            let problem = format!("{setting} is this gateway's own address; it must be Clear's");
            return Err(Failure::usage(problem));
        }
        credentials.read_keys(definition, session.tokens.base_url(), &mut self.files)?;
        credentials.require_key(definition)?;
        Ok(Generation { session, credentials })
    }

    fn initial_token(&mut self, credentials: &Credentials, account: &Account) -> Option<Token> {
        let token = credentials.access_token.as_ref().filter(|_| credentials.secret.is_some())?;
        let owner =
            self.initial_token_owners.entry(token.clone()).or_insert_with(|| account.clone());
        token.parse().ok().filter(|_| owner == account)
    }
}

impl<'a> From<&'a KeyTable> for Reusable<'a> {
    fn from(table: &'a KeyTable) -> Self {
        let mut reusable = Self { table, by_account: HashMap::new(), stores: Stores::default() };
        for session in table.workspaces.values().flat_map(|it| it.sessions()) {
            reusable.by_account.insert(&session.account, session);
            reusable.stores.add(&session.definition, &session.tokens);
        }
        reusable
    }
}

impl Reusable<'_> {
    fn session(&self, definition: &Definition, account: &Account) -> Option<Arc<Session>> {
        let mut sessions = self.table.workspaces.get(&definition.name)?.sessions();
        sessions
            .find(|it| it.account == *account && it.definition.has_same_settings(definition))
            .cloned()
    }
}

/// Whether `url` leads back to `address`. The gateway and its programs read a variable of one name,
/// so that is an easy mistake, and each request would then loop.
fn leads_to(url: &str, address: SocketAddr) -> bool {
    let Ok(url) = url.parse::<Uri>() else { return false };
    let host = url.host().unwrap_or_default().replace("localhost", "127.0.0.1");
    let is_ours = host.trim_matches(['[', ']']).parse().is_ok_and(|ip: IpAddr| {
        ip == address.ip() || (ip.is_loopback() && address.ip().is_unspecified())
    });
    is_ours && url.port_u16() == Some(address.port())
}
