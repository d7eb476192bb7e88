//! When a secret that can change is read again.

use std::time::Duration;

use tokio::time::Instant;

use crate::{
    api::secret::Secret,
    error::Error,
    limits::{SECRET_POLL, TROUBLED_SECRET_POLL},
    telemetry::Warnings,
    util::credential::Credential,
};

pub(super) struct SecretWatch {
    secret: Secret,
    /// `None` only until a callback has first answered.
    value: Option<Credential>,
    /// `None` if the next step must read it.
    read_at: Option<Instant>,
    read_in_this_step: bool,
}

impl SecretWatch {
    pub fn new(secret: Secret, value: Option<Credential>) -> Self {
        Self { secret, value, read_at: None, read_in_this_step: false }
    }

    /// Starts a step. Reads the secret if that is due, and gives its value if that is new.
    pub async fn poll(
        &mut self,
        troubled: bool,
        warnings: &mut Warnings,
    ) -> Result<Option<Credential>, Error> {
        let period = if troubled { TROUBLED_SECRET_POLL } else { SECRET_POLL };
        self.read_in_this_step = self.value.is_none()
            || !self.secret.can_change()
            || self.read_at.is_none_or(|time| time.elapsed() >= period);
        if !self.read_in_this_step {
            return Ok(None);
        }
        self.read_at = Some(Instant::now());
        match self.secret.read().await {
            Ok(value) if self.value.as_ref() == Some(&value) => Ok(None),
            Ok(value) => Ok(Some(self.value.insert(value).clone())),
            Err(error) if self.value.is_none() => Err(error),
            // The last value stays in use.
            Err(error) => {
                warnings.fault(&error);
                Ok(None)
            }
        }
    }

    /// Has the next step read it.
    pub fn expire(&mut self) {
        self.read_at = None;
    }

    /// Says whether this step has read it, as one that requests a token must. If not, the next will.
    pub fn confirm(&mut self) -> bool {
        if !self.read_in_this_step {
            self.expire();
        }
        self.read_in_this_step
    }

    pub fn longest_pause(&self, troubled: bool) -> Duration {
        if troubled && self.secret.can_change() { TROUBLED_SECRET_POLL } else { Duration::MAX }
    }
}
