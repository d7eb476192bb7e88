//! Loads one workspace: reads its files, and finds or makes its session.
//!
//! A reload keeps the session of a workspace whose settings and secret are unchanged, so it costs no
//! token and no connection.

use std::{
    collections::HashMap,
    net::{IpAddr, SocketAddr},
    sync::Arc,
};

use clear_auth::{ConnectionPool, Token};
use http::Uri;

use super::store_trials::StoreTrials;
use crate::{
    config::{Credentials, Definition, Files, Stores},
    failure::Failure,
    serve::{
        options::Options,
        workspaces::{Account, Generation, KeyTable, Session},
    },
};

pub struct Generations {
    listen: SocketAddr,
    /// The connections to Clear, which all workspaces share.
    pool: ConnectionPool,
    store_trials: StoreTrials,
    /// The account that each configured `access_token` was first seen with. When the secret or the URL
    /// changes and that setting stays, the new account must not start with the old one's token.
    initial_token_owners: HashMap<String, Account>,
}

/// What a load can take over from the table that is in use.
pub struct Reusable<'a> {
    table: &'a KeyTable,
    by_account: HashMap<&'a Account, &'a Session>,
    stores: Stores,
}

/// Why a workspace cannot be loaded. The failure names the workspace.
pub enum Fault {
    /// The config file or the variables are wrong.
    Settings(Failure),
    /// A file or the store that they name is unusable, perhaps only for now.
    File(Failure),
}

impl Generations {
    pub fn new(options: &Options) -> Self {
        Self {
            listen: options.listen,
            pool: ConnectionPool::new(),
            store_trials: StoreTrials::default(),
            initial_token_owners: HashMap::new(),
        }
    }

    pub fn load(
        &mut self,
        written: &Arc<Definition>,
        reusable: &mut Reusable<'_>,
        files: &mut Files,
    ) -> Result<Generation, Fault> {
        let in_file = |failure: Failure| Fault::File(written.locate(failure));
        let in_settings = |failure: Failure| Fault::Settings(written.locate(failure));
        written.check().map_err(Fault::Settings)?;
        let mut credentials = Credentials::read(written, files).map_err(in_file)?;
        let definition = written.with_store_read(files).map_err(in_file)?;

        let account = Account::of(&definition, &credentials);
        let configured_token = self.initial_token(&credentials, &account);
        let session = match reusable.session(&definition, &account) {
            Some(session) => session,
            None => {
                let same_account = reusable.by_account.get(&account).copied();
                // With the token that is already in use, even a move to a new store costs none.
                let token = same_account.and_then(Session::held_token).or(configured_token);
                let session =
                    Session::new(&definition, account, token, &mut reusable.stores, &self.pool);
                let session =
                    session.map_err(|failure| match is_about_a_file(written, &failure) {
                        true => in_file(failure),
                        false => in_settings(failure),
                    })?;
                if !reusable.table.workspaces.is_empty() {
                    let same_name = reusable.table.workspaces.get(&definition.name);
                    let before = same_name.map(|workspace| &*workspace.current.session);
                    self.store_trials.check(&session, before.or(same_account)).map_err(in_file)?;
                }
                Arc::new(session)
            }
        };
        if leads_to(session.tokens.base_url(), self.listen) {
            let setting = written.label("base_url");
            let problem = format!("{setting} is this gateway's own address; it must be Clear's");
            return Err(in_settings(Failure::usage(problem)));
        }
        credentials.read_keys(written, files).map_err(in_file)?;
        credentials.derive_key(session.tokens.base_url());
        credentials.require_key(written).map_err(in_settings)?;
        Ok(Generation { definition: written.clone(), session, credentials })
    }

    pub fn finish_load(&mut self) {
        self.store_trials.finish_load();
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
        let workspaces =
            table.workspaces.values().filter(|workspace| workspace.current.is_available());
        for session in workspaces.flat_map(|workspace| workspace.sessions()) {
            reusable.by_account.insert(&session.account, session);
            reusable.stores.add(&session.definition, &session.tokens);
        }
        reusable
    }
}

impl Reusable<'_> {
    fn session(&self, definition: &Definition, account: &Account) -> Option<Arc<Session>> {
        let sessions = self.table.workspaces.get(&definition.name)?.sessions();
        let mut sessions = sessions.filter(|session| session.problem.is_none());
        sessions
            .find(|old| old.account == *account && old.definition.has_same_settings(definition))
            .cloned()
    }
}

impl From<Fault> for Failure {
    fn from((Fault::Settings(failure) | Fault::File(failure)): Fault) -> Self {
        failure
    }
}

/// The library reads the CA file and judges the store's address. Its errors start with the field.
fn is_about_a_file(written: &Definition, failure: &Failure) -> bool {
    let is_about = |field| failure.message.starts_with(field);
    is_about("ca_file cannot be read")
        || (is_about("token_store") && written.text("token_store_file").is_some())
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
