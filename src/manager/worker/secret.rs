//! Reads a secret's file or callback again from time to time, so that it can be replaced while we run.

use std::time::Duration;

use tokio::time::Instant;

use crate::{api::secret::Secret, error::Error, telemetry::Warnings, util::credential::Credential};

/// The secret is read at the first step after this much time, and so at least once a minute.
const SECRET_POLL: Duration = Duration::from_secs(25);
/// The same while something is wrong, since a new secret may be the fix.
const TROUBLED_SECRET_POLL: Duration = Duration::from_secs(5);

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

    /// Makes the next step read the secret.
    pub fn expire(&mut self) {
        self.read_at = None;
    }

    /// Whether this step has read the secret. If not, the next step will. A token request needs a fresh
    /// read, so that none is spent on a secret that has just been replaced.
    pub fn require_fresh_read(&mut self) -> bool {
        if !self.read_in_this_step {
            self.expire();
        }
        self.read_in_this_step
    }

    pub fn longest_pause(&self, troubled: bool) -> Duration {
        if troubled && self.secret.can_change() { TROUBLED_SECRET_POLL } else { Duration::MAX }
    }
}
