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
//! A key that was removed or changed is refused at once, because it may have leaked. A new token
//! URL is handed over in the same way as a new secret.

use std::sync::Arc;

use super::session::Session;
use crate::config::Credentials;

pub struct Workspace {
    /// What the configuration says now.
    pub current: Generation,
    /// What was in use when the secret changed.
    previous: Option<Generation>,
}

/// A session, and the credentials that were configured with it.
#[derive(Clone)]
pub struct Generation {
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

impl Workspace {
    /// `previous` is what served the workspace until now.
    pub fn new(current: Generation, previous: Option<&Generation>) -> Self {
        let previous = previous.filter(|it| it.session.account != current.session.account);
        Self { previous: previous.cloned(), current }
    }

    pub fn name(&self) -> &str {
        &self.current.session.definition.name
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
        [&self.current].into_iter().chain(&self.previous).map(|it| &it.session)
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
