//! The background task that makes every token request and every change to the record.
//!
//! Callers never ask Clear themselves. A caller can be cancelled at any await, and a token request that
//! is dropped halfway still revokes the old token, while the new one is lost. The worker belongs to no
//! caller, so it always reads the reply. Being the only one also means that a thousand waiting callers
//! share one request.
//!
//! The worker runs in *steps*, and sleeps between them until something is due or a caller wakes it:
//!
//! 1. [`callers`] takes the waiting callers out of the inbox.
//! 2. [`secret`] reads the secret again, if it can change and that is due.
//! 3. [`refresh`] syncs with the store and decides whether to ask Clear. [`traffic`] supplies the
//!    evidence about 401s, [`outage`] notices if they fail every call, and [`request`] does the asking.
//! 4. [`publisher`] puts the result in the slot that requests read, and answers the callers.
//!
//! [`task`] keeps the loop running on a live runtime, and [`poll`] bounds its sleep. A token that was
//! made in Clear's portal needs no requests, and [`access_token`] takes the place of step 3.

mod access_token;
mod callers;
mod outage;
mod poll;
mod publisher;
mod refresh;
mod request;
mod secret;
mod task;
mod traffic;

use std::{sync::Arc, time::Duration};

pub(crate) use self::task::Task;
use self::{
    access_token::AccessToken, publisher::Publisher, refresh::Refresher, secret::SecretWatch,
};
use crate::{
    error::{Error, ErrorKind},
    fleet::Issued,
    manager::shared::{SecretKind, Shared},
    telemetry,
    util::{credential::Credential, time::doubling},
};

/// The first pause after the store has failed.
const FIRST_STORE_RETRY: Duration = Duration::from_millis(250);
/// Well inside a lease, so that a holder can save its token before anyone takes over.
const LONGEST_STORE_RETRY: Duration = Duration::from_secs(4);

struct Worker {
    shared: Arc<Shared>,
    secret: SecretWatch,
    /// For the current client secret, once that is known.
    refresher: Option<Refresher>,
    /// Used in place of the refresher if the secret is itself the token.
    access_token: AccessToken,
    publisher: Publisher,
    /// Steps in a row that could not reach the store or the secret.
    failed_steps: u32,
}

impl Worker {
    fn new(shared: Arc<Shared>) -> Result<Self, Error> {
        let secret = shared.config.secret.read_blocking()?;
        let mut worker = Self {
            secret: SecretWatch::new(shared.config.secret.clone(), secret.clone()),
            refresher: None,
            access_token: AccessToken::default(),
            publisher: Publisher::new(shared.clone()),
            failed_steps: 0,
            shared,
        };
        secret.map(|secret| worker.use_secret(secret)).transpose()?;
        Ok(worker)
    }

    /// Does what is due, and returns how long the worker may sleep.
    async fn step(&mut self) -> Duration {
        // Callers first, then the store. In the other order, a caller could arrive with a 401 for a token
        // that another replica replaced just after our read, and we would replace it a second time.
        self.publisher.collect();
        let pause = match self.try_step().await {
            Ok(Duration::ZERO) => Duration::ZERO,
            Ok(pause) => {
                self.failed_steps = 0;
                pause
            }
            Err(error) => self.step_after_error(error).await,
        };
        // The record learns of a new outage in one more step, which a process that is exiting waits for.
        let has_news = self.publisher.callers.traffic.outage.take_news();
        self.shared
            .set_unsaved(has_news || self.refresher.as_ref().is_some_and(Refresher::has_unsaved));
        let pause = if has_news { Duration::ZERO } else { pause };
        pause.min(self.secret.longest_pause(self.publisher.is_troubled()))
    }

    async fn try_step(&mut self) -> Result<Duration, Error> {
        let is_access_token = self.shared.config.secret_kind == SecretKind::AccessToken;
        let callers = &self.publisher.callers;
        if callers.wants_backoff_ended() || (is_access_token && callers.has_refusals()) {
            self.secret.expire();
        }
        let troubled = self.publisher.is_troubled();
        if let Some(secret) = self.secret.poll(troubled, &mut self.publisher.warnings).await? {
            self.use_secret(secret)?;
        }
        match &mut self.refresher {
            Some(refresher) => refresher.step(&mut self.publisher, &mut self.secret).await,
            None => Ok(self.access_token.step(&mut self.publisher, &self.shared.successes)),
        }
    }

    /// The store or the secret is out of reach. Returns how soon to try it again.
    async fn step_after_error(&mut self, error: Error) -> Duration {
        self.failed_steps = self.failed_steps.saturating_add(1);
        let pause = doubling(FIRST_STORE_RETRY, self.failed_steps, LONGEST_STORE_RETRY);
        if let Some(refresher) = &self.refresher {
            // Nothing can be done about the refusals, but the status must show them.
            self.publisher.callers.demand(refresher.replica(), &self.shared);
        }
        match &mut self.refresher {
            Some(refresher) if error.kind() == ErrorKind::Store => {
                refresher
                    .step_without_store(error, pause, &mut self.publisher, &mut self.secret)
                    .await
            }
            refresher => {
                self.publisher.warnings.fault(&error);
                self.publisher.deny(refresher.as_ref().map(Refresher::replica), pause, error);
                pause
            }
        }
    }

    /// Each client secret has a record of its own. The token in use stays in use until the new record
    /// has a token.
    fn use_secret(&mut self, secret: Credential) -> Result<(), Error> {
        let config = &self.shared.config;
        let now = (config.wall_clock)().into();
        if config.secret_kind == SecretKind::AccessToken {
            self.access_token = AccessToken::default();
            self.publisher.adopt(Some(&Issued::inherited(secret, None, now)));
            return Ok(());
        }
        let replica = match &self.refresher {
            Some(previous) => {
                telemetry::secret_changed(&config.name);
                config.replica(&secret, previous.replica().clock.clone(), None)?
            }
            // The token that the user gave belongs to the first secret only.
            None => {
                let initial = config.initial_token.clone();
                let initial = initial.map(|(token, expiry)| Issued::inherited(token, expiry, now));
                config.replica(&secret, config.clock(), initial)?
            }
        };
        self.refresher = Some(Refresher::new(self.shared.clone(), secret, replica));
        Ok(())
    }
}
