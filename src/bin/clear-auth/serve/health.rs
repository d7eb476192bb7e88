//! How each workspace is doing, for [`monitoring`](super::monitoring).
//!
//! A manager that has served a request knows its own status. One that has not would say `idle`
//! even with its store down or its secret rejected, so for such a workspace the store is read.

use std::{
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use clear_auth::{Error, ErrorKind, State, Status, TokenManager};
use serde_json::{Value, json};
use tokio::time::{Instant, timeout_at};

use super::workspace::Workspace;

pub struct Health {
    /// The status of the session that serves the workspace.
    pub status: Status,
    /// Why the store gave no status, if it had to be read.
    store_failure: Option<String>,
    /// The status of a new secret that has no token yet.
    new_secret: Option<Status>,
}

/// How recent a status from the store must be, and how long the caller waits for one.
#[derive(Clone, Copy)]
pub struct Freshness {
    pub max_age: Duration,
    pub deadline: Instant,
}

/// The last answer of the store, for one session.
#[derive(Default)]
pub struct StoredStatus {
    last: Arc<Mutex<Option<Reading>>>,
    /// Locked during a read, so that any number of probes cause one.
    reading: Arc<tokio::sync::Mutex<()>>,
}

type Reading = (Instant, Result<Status, Error>);

impl Health {
    pub async fn of(workspace: &Workspace, freshness: Freshness) -> Self {
        let session = &workspace.serving().session;
        let (mut status, mut store_failure) = (session.tokens.status(), None);
        if status.state() == State::Idle {
            match session.stored_status.get(&session.tokens, freshness).await {
                Some(Ok(stored)) => status = stored,
                Some(Err(error)) => store_failure = Some(error.to_string()),
                None => store_failure = Some("the token store has not answered yet".to_owned()),
            }
        }
        let new_secret = workspace.outgoing().map(|_| workspace.current.session.tokens.status());
        Self { status, store_failure, new_secret }
    }

    /// A new secret's fault counts as `degraded`, so that the usual alert reports a typo.
    pub fn state(&self) -> State {
        let new_secret_fails = self.new_secret.as_ref().is_some_and(|it| it.last_error().is_some());
        match self.status.state() {
            _ if self.store_failure.is_some() => State::Unavailable,
            State::Unavailable => State::Unavailable,
            _ if new_secret_fails => State::Degraded,
            state => state,
        }
    }

    pub fn is_store_unreadable(&self) -> bool {
        self.store_failure.is_some()
    }

    /// The library's form of a status, with the faults that only the gateway knows of.
    pub fn to_json(&self) -> Value {
        let mut json = json!(self.status);
        json["state"] = json!(self.state());
        if let Some(message) = &self.store_failure {
            json["last_error"] = json!({ "kind": ErrorKind::Store, "message": message, "status": null, "details": [] });
        }
        if let Some(new_secret) = &self.new_secret {
            json["new_secret"] = json!(new_secret);
            if let Some(error) = new_secret.last_error() {
                json["last_error"] = json["new_secret"]["last_error"].clone();
                json["last_error"]["message"] =
                    format!("the new secret has no token, so the old one stays in use: {error}")
                        .into();
            }
        }
        json
    }
}

impl StoredStatus {
    /// `None` if the store has never answered.
    ///
    /// The read runs in a task of its own and outlasts the deadline. A store that is slower than a
    /// probe's time limit then answers the next probe, instead of failing every probe.
    async fn get(
        &self,
        tokens: &TokenManager,
        freshness: Freshness,
    ) -> Option<Result<Status, Error>> {
        let last = || self.last.lock().unwrap_or_else(PoisonError::into_inner).clone();
        if let Some((_, result)) = last().filter(|(at, _)| at.elapsed() < freshness.max_age) {
            return Some(result);
        }
        if let Ok(reading) = self.reading.clone().try_lock_owned() {
            let (tokens, last) = (tokens.clone(), self.last.clone());
            tokio::spawn(async move {
                let result = tokens.stored_status().await;
                *last.lock().unwrap_or_else(PoisonError::into_inner) =
                    Some((Instant::now(), result));
                drop(reading);
            });
        }
        let _ = timeout_at(freshness.deadline, self.reading.lock()).await;
        last().map(|(_, result)| result)
    }
}
