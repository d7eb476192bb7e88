//! Starts the sessions that a reload brings, and shuts each one down once nothing uses it.
//!
//! A session that a reload has removed may still serve requests under way, and those may need a new
//! token. It may also have a token request in flight, whose token is the only live one and must be
//! saved. So it is not dropped with its table. It stays here until its last request has ended.

use std::{
    collections::HashSet,
    mem,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use tokio::task::JoinSet;

use super::{session::Session, table::KeyTable};
use crate::failure::Failure;

#[derive(Default)]
pub struct OpenSessions(Mutex<State>);

#[derive(Default)]
struct State {
    open: Vec<Arc<Session>>,
    closing: JoinSet<Result<(), Failure>>,
    /// A reload can still be running on its thread when the gateway stops. It must then start no
    /// token request, because the process would exit before the token was saved.
    is_stopping: bool,
}

impl OpenSessions {
    /// Takes in the sessions of `new` that `old` did not have.
    pub fn open(&self, old: &KeyTable, new: &KeyTable) {
        let old_sessions = || old.workspaces.values().flat_map(|workspace| workspace.sessions());
        let known: HashSet<_> = old_sessions().map(Arc::as_ptr).collect();
        let holding = old_sessions().filter(|session| session.holds_token());
        let accounts_with_token: HashSet<_> = holding.map(|session| &session.account).collect();

        let mut state = self.state();
        if state.is_stopping {
            return;
        }
        for workspace in new.workspaces.values() {
            let session = &workspace.current.session;
            let is_new = !known.contains(&Arc::as_ptr(session));
            if is_new {
                state.open.push(session.clone());
            }
            // A handover ends with the first token, so that cannot wait for a request. A token
            // taken over from an earlier session is saved to the store by the same call.
            if workspace.outgoing().is_some()
                || (is_new && accounts_with_token.contains(&session.account))
            {
                session.fetch_token_in_background();
            }
        }
    }

    /// Shuts down the sessions that neither the table nor a request still refers to.
    pub fn close_unused(&self) {
        let State { open, closing, .. } = &mut *self.state();
        open.retain(|session| {
            let is_used = Arc::strong_count(session) > 1;
            if !is_used {
                closing.spawn(session.clone().shutdown());
            }
            is_used
        });
        while let Some(closed) = closing.try_join_next() {
            if let Ok(Err(failure)) = closed {
                tracing::warn!("{}", failure.message);
            }
        }
    }

    /// Shuts down every session. Fails if a token could not be saved.
    pub async fn close_all(&self) -> Result<(), Failure> {
        let stopping = State { is_stopping: true, ..State::default() };
        let State { open, mut closing, .. } = mem::replace(&mut *self.state(), stopping);
        for session in open {
            closing.spawn(session.shutdown());
        }
        let mut failures = closing.join_all().await.into_iter().filter_map(Result::err);
        let first = failures.next();
        failures.for_each(|failure| tracing::warn!("{}", failure.message));
        first.map_or(Ok(()), Err)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
