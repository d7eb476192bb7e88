//! How a caller waits for the worker when the slot cannot serve it.
//!
//! The caller posts its [`Need`] to the inbox, makes sure that the worker is running, and waits for the
//! answer for up to `max_wait`. During a refresh it waits only for a short grace period, and then goes
//! with the old token, which is alive until Clear answers.

use std::{pin::pin, time::Duration};

use tokio::{
    sync::oneshot,
    time::{Instant, timeout, timeout_at},
};

use super::TokenManager;
use crate::{
    error::{Error, ErrorKind, require_runtime},
    manager::shared::{Answer, Current, Message, Need, Phase, REFRESH_GRACE, Slot},
    telemetry::{self, RefusedCall},
};

/// A runtime that is shutting down drops every worker at once, so restarts must have an end.
const RESTARTS: usize = 16;

impl TokenManager {
    /// The slot's token, if a request may go with it right now.
    #[inline]
    pub(super) fn ready_token<'a>(&self, slot: &'a Slot) -> Option<&'a Current> {
        slot.fresh().or_else(|| self.ready_token_if_late(slot))
    }

    /// The worker is busy or late. Its runtime may have stalled, so make sure that it is running.
    #[cold]
    fn ready_token_if_late<'a>(&self, slot: &'a Slot) -> Option<&'a Current> {
        let current = slot.ready()?;
        let _ = self.ensure_running();
        Some(current)
    }

    pub(super) async fn usable_token(&self) -> Result<Answer, Error> {
        let from_slot =
            |current: &Current| Answer { current: current.clone(), caused_refresh: false };
        let slot = self.shared().slot.load_full();
        if let Some(current) = self.ready_token(&slot) {
            return Ok(from_slot(current));
        }
        let grace_ends = match &slot.phase {
            Phase::Blocked { until, error } if Instant::now() < *until => return Err(error.clone()),
            Phase::Refreshing { grace_ends } => *grace_ends,
            _ => Instant::now() + REFRESH_GRACE,
        };

        let old_token = || self.shared().slot.load().unexpired().map(from_slot);
        let mut answer = pin!(self.post_and_wait(Need::Token, None));
        let limited = self.within_limit(async {
            if let Ok(answer) = timeout_at(grace_ends, &mut answer).await {
                return answer;
            }
            match old_token() {
                Some(old) => Ok(old),
                None => answer.await,
            }
        });
        // A wait limit below the grace must not fail a request that has a token to go with.
        limited.await.or_else(|error| old_token().ok_or(error))
    }

    pub(super) async fn ask_worker(
        &self,
        need: Need,
        call: Option<RefusedCall>,
    ) -> Result<Answer, Error> {
        self.within_limit(self.post_and_wait(need, call)).await
    }

    async fn within_limit(
        &self,
        waiting: impl Future<Output = Result<Answer, Error>>,
    ) -> Result<Answer, Error> {
        require_runtime()?;
        let (config, start) = (self.config(), Instant::now());
        let answer = timeout(config.max_wait, waiting).await;
        telemetry::waited(&config.name, start.elapsed());
        answer.unwrap_or_else(|_| {
            let message = format!(
                "no token came within {:?}; the manager is still trying, and its status says more",
                config.max_wait,
            );
            Err(Error::new(ErrorKind::Timeout, message))
        })
    }

    async fn post_and_wait(&self, need: Need, call: Option<RefusedCall>) -> Result<Answer, Error> {
        for _ in 0..RESTARTS {
            let (reply, mut answer) = oneshot::channel();
            self.shared().inbox.post(Message::Waiting(need, call.clone(), reply));
            let answer = loop {
                if let Ok(answer) = timeout(self.ensure_running()?, &mut answer).await {
                    break answer;
                }
            };
            // The sender is dropped if the worker leaves its runtime.
            if let Ok(answer) = answer {
                return answer;
            }
        }
        Err(Error::config("the Tokio runtime", "is shutting down"))
    }

    /// Returns how soon a caller who is still waiting should call again.
    pub(super) fn ensure_running(&self) -> Result<Duration, Error> {
        Ok(self.inner.task.ensure_running(&require_runtime()?))
    }
}
