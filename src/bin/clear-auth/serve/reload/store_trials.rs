//! Tries a store before a reload moves a workspace to it.
//!
//! A mistyped store would fail every call that needs a token. A store that is dropped by mistake is
//! worse, because nothing fails at first: each replica keeps a token in memory and revokes the others'.

use std::{collections::HashMap, time::Duration};

use futures_util::{
    FutureExt,
    future::{BoxFuture, Shared},
};
use tokio::{
    runtime::Handle,
    time::{Instant, timeout_at},
};

use crate::{config::StoreId, failure::Failure, serve::workspaces::Session};

/// How long one load waits for all its stores, since a revoked key may be waiting too. A trial that
/// takes longer goes on, and a later load gets its result.
const WAIT: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct StoreTrials {
    trials: HashMap<StoreId, Trial>,
    deadline: Option<Instant>,
}

type Trial = Shared<BoxFuture<'static, Result<(), String>>>;

impl StoreTrials {
    /// Fails unless `new` may take over from `before`. It blocks, so call it off the runtime's thread.
    pub fn check(&mut self, new: &Session, before: Option<&Session>) -> Result<(), Failure> {
        let before = before.filter(|before| before.problem.is_none());
        let (old_store, setting) =
            (before.and_then(|old| old.definition.store_id()), new.definition.label("token_store"));
        let store = match new.definition.store_id() {
            // A token from the portal needs no store.
            _ if !new.definition.has_secret() => return Ok(()),
            store if store == old_store => return Ok(()),
            Some(store) => store,
            None => {
                return Err(Failure::usage(format!(
                    "{setting} is no longer set, so this gateway would keep a token of its own and \
                     revoke everyone else's; set it again, or restart the gateway if that is meant"
                )));
            }
        };
        let trial = self.trials.entry(store).or_insert_with(|| {
            let tokens = new.tokens.clone();
            let probe = tokio::spawn(async move { tokens.probe_store().await });
            async {
                probe.await.map_err(|error| error.to_string())?.map_err(|error| error.to_string())
            }
            .boxed()
            .shared()
        });
        let deadline = *self.deadline.get_or_insert_with(|| Instant::now() + WAIT);
        match Handle::current().block_on(timeout_at(deadline, trial.clone())) {
            Ok(Ok(())) => Ok(()),
            Ok(Err(error)) => {
                Err(Failure::usage(format!("the new {setting} cannot be used: {error}")))
            }
            Err(_) => Err(Failure::usage(format!("the new {setting} has not answered yet"))),
        }
    }

    /// Forgets the results that this load has seen, so that the next load tries those stores afresh.
    pub fn finish_load(&mut self) {
        self.trials.retain(|_, trial| trial.peek().is_none());
        self.deadline = None;
    }
}
