//! How each workspace is doing, for the pages under `/-/`.
//!
//! A manager that has served a request knows its own status. One that has not would say `idle`
//! even with its store down or its secret rejected, so for such a workspace the store is read.

use clear_auth::{ErrorKind, State, Status};
use serde_json::{Value, json};

use super::{stored_status::Freshness, workspace::Workspace};

pub struct Health {
    /// The status of the session that serves the workspace.
    pub status: Status,
    /// Why there is no true status: the workspace is not loaded, or its store cannot be read.
    failure: Option<(ErrorKind, String)>,
    /// The status of a new secret that has no token yet.
    new_secret: Option<Status>,
}

impl Health {
    pub async fn of(workspace: &Workspace, freshness: Freshness) -> Self {
        let session = &workspace.serving().session;
        let mut status = session.tokens.status();
        let mut failure = session.problem.clone().map(|problem| (ErrorKind::Config, problem));
        if failure.is_none() && status.state() == State::Idle {
            match session.stored_status.get(&session.tokens, freshness).await {
                Some(Ok(stored)) => status = stored,
                Some(Err(error)) => failure = Some((ErrorKind::Store, error.to_string())),
                None => {
                    failure =
                        Some((ErrorKind::Store, "the token store has not answered yet".to_owned()))
                }
            }
        }
        let new_secret = workspace.outgoing().map(|_| workspace.current.session.tokens.status());
        Self { status, failure, new_secret }
    }

    /// A new secret's fault counts as `degraded`, so that the usual alert reports a typo.
    pub fn state(&self) -> State {
        let new_secret_fails =
            self.new_secret.as_ref().is_some_and(|status| status.last_error().is_some());
        match self.status.state() {
            _ if self.failure.is_some() => State::Unavailable,
            State::Unavailable => State::Unavailable,
            _ if new_secret_fails => State::Degraded,
            state => state,
        }
    }

    /// Also true of a workspace that is not loaded, whose store is not even known.
    pub fn is_store_unreadable(&self) -> bool {
        self.failure.is_some()
    }

    /// The library's form of a status, with the faults that only the gateway knows of.
    pub fn to_json(&self) -> Value {
        let mut json = json!(self.status);
        json["state"] = json!(self.state());
        if let Some((kind, message)) = &self.failure {
            json["last_error"] =
                json!({ "kind": kind, "message": message, "status": null, "details": [] });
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
