//! How a caller waits when the slot cannot serve it.

use std::pin::pin;

use tokio::{
    runtime::Handle,
    sync::oneshot,
    time::{Instant, timeout, timeout_at},
};

use super::{
    TokenManager,
    inbox::{Answer, Message, Need, Waiter},
    slot::{GRACE, Live, Phase},
    telemetry, worker,
};
use crate::error::{Error, ErrorKind};

/// A runtime that is shutting down drops every worker at once, so restarts must have an end.
const RESTARTS: usize = 16;

impl TokenManager {
    pub(super) async fn usable_token(&self) -> Result<Answer, Error> {
        let from_slot = |live: &Live| Answer { live: live.clone(), witness: false };
        let slot = self.board().slot.load_full();
        if let Some(live) = slot.ready() {
            return Ok(from_slot(live));
        }
        let grace_ends = match &slot.phase {
            Phase::Blocked { until, error } if Instant::now() < *until => return Err(error.clone()),
            Phase::Refreshing { grace_ends } => *grace_ends,
            _ => Instant::now() + GRACE,
        };

        let mut answer = pin!(self.ask_worker(Need::Token));
        let limited = self.within_limit(async {
            if let Ok(answer) = timeout_at(grace_ends, &mut answer).await {
                return answer;
            }
            let old = self.board().slot.load().unexpired().map(from_slot);
            match old {
                Some(old) => Ok(old),
                None => answer.await,
            }
        });
        // A wait limit below the grace must not fail a request that has a token to go with.
        limited
            .await
            .or_else(|error| self.board().slot.load().unexpired().map(from_slot).ok_or(error))
    }

    pub(super) async fn within_limit(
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

    pub(super) async fn ask_worker(&self, need: Need) -> Result<Answer, Error> {
        for _ in 0..RESTARTS {
            let (reply, answer) = oneshot::channel();
            self.board().inbox.post(Message::Waiting(Waiter { need, reply }));
            worker::start(&self.inner.worker);
            // The sender is dropped if the worker's runtime goes away.
            if let Ok(answer) = answer.await {
                return answer;
            }
        }
        Err(Error::config("the Tokio runtime", "is shutting down"))
    }
}

/// Tokio's timers would panic without one.
pub(super) fn require_runtime() -> Result<Handle, Error> {
    Handle::try_current().map_err(|_| Error::config("clear-auth", "needs a Tokio runtime"))
}
