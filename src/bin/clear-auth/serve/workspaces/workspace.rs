//! A workspace as the gateway serves it, and the handover from its old secret to a new one.
//!
//! A new secret may be a typo, or another company's. So until it has a token, the workspace has two
//! [`Session`]s, and each credential is served by the session that it belongs to:
//!
//! | Credential | Until the new secret has a token | After that |
//! |---|---|---|
//! | the new secret, its derived key, and keys that were added since | new session | new session |
//! | keys that were set before the change, and still are | old session | new session |
//! | the old secret and its derived key | old session | refused |
//!
//! A key that was removed or changed is refused at once, because it may have leaked. If that is
//! the `default` key, the old secret is exchanged for a key that lasts only as long as the handover.
//! A new token URL is handed over in the same way as a new secret.

use std::{collections::BTreeMap, sync::Arc};

use super::{key_rights::KeyRights, session::Session};
use crate::{
    config::{Credentials, Definition, Files, Key},
    failure::Failure,
};

pub struct Workspace {
    /// What the configuration says now.
    pub current: Generation,
    /// What was in use when the secret changed.
    previous: Option<Generation>,
    /// By the key's name.
    pub(super) rights: BTreeMap<String, Arc<KeyRights>>,
}

/// A session, and the credentials that were configured with it.
#[derive(Clone)]
pub struct Generation {
    /// As it was written. The session's own may be older, and name other keys.
    pub definition: Arc<Definition>,
    pub session: Arc<Session>,
    pub credentials: Credentials,
}

/// Which of a workspace's sessions serves a credential. These are the rows of the table above.
#[derive(Clone, Copy)]
pub enum Binding {
    New,
    Kept,
    Old,
}

impl Generation {
    /// Stands for a workspace that could not be loaded, so that the status and its programs are told why.
    pub fn unavailable(
        definition: &Arc<Definition>,
        keys: Vec<Key>,
        problem: &str,
    ) -> Result<Self, Failure> {
        let session = Arc::new(Session::unavailable(definition, problem)?);
        Ok(Self {
            definition: definition.clone(),
            session,
            credentials: Credentials { keys, ..Credentials::default() },
        })
    }

    pub fn is_available(&self) -> bool {
        self.session.problem.is_none()
    }

    /// This session and secret, with whichever keys of `definition` can be read now.
    pub fn with_keys_of(&self, definition: Arc<Definition>, files: &mut Files) -> Self {
        let mut credentials = self.credentials.clone();
        if credentials.read_keys(&definition, files).is_ok() {
            credentials.derive_key(self.session.tokens.base_url());
        }
        Self { definition, session: self.session.clone(), credentials }
    }
}

impl Workspace {
    /// `previous` is what served the workspace until now. The counts of calls go on from `before`.
    pub fn new(current: Generation, previous: Option<&Generation>, before: Option<&Self>) -> Self {
        let previous =
            previous.filter(|previous| previous.session.account != current.session.account);
        let mut rights = BTreeMap::new();
        // The current rights come last, and so win.
        for Generation { definition, credentials, .. } in previous.into_iter().chain([&current]) {
            for Key { name, .. } in &credentials.keys {
                let counted = before.and_then(|before| before.rights.get(name)).map(Arc::as_ref);
                rights.insert(
                    name.clone(),
                    KeyRights::new(definition.rights_of(name), counted).into(),
                );
            }
        }
        Self { previous: previous.cloned(), current, rights }
    }

    pub fn name(&self) -> &str {
        &self.current.definition.name
    }

    /// The old generation, for as long as the new secret has no token.
    pub fn outgoing(&self) -> Option<&Generation> {
        self.previous.as_ref().filter(|_| !self.current.session.has_had_token())
    }

    /// The generation that serves the programs which were already running.
    pub fn serving(&self) -> &Generation {
        self.outgoing().unwrap_or(&self.current)
    }

    /// Whether the old session serves no new request, and only waits to be dropped.
    pub fn has_finished_handover(&self) -> bool {
        self.previous.is_some() && self.outgoing().is_none()
    }

    pub fn sessions(&self) -> impl Iterator<Item = &Arc<Session>> {
        [&self.current].into_iter().chain(&self.previous).map(|generation| &generation.session)
    }

    /// All credentials switch at the same moment. Otherwise a program could show the new secret,
    /// be given a kept key, and have its next request sent with the old secret's token.
    pub fn session(&self, binding: Binding) -> Option<&Arc<Session>> {
        let generation = match binding {
            Binding::New => &self.current,
            Binding::Kept => self.serving(),
            Binding::Old => self.outgoing()?,
        };
        Some(&generation.session)
    }
}
