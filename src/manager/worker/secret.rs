//! Follows a secret that can change. Each value has a ledger of its own.

use std::{mem, sync::Arc, time::Duration};

use tokio::time::Instant;

use crate::{
    error::Error,
    manager::{
        Board,
        ledger::Ledger,
        telemetry::{self, Warnings},
    },
    policy::{Issued, Record},
    util::credential::Credential,
};

/// How often the secret is read while something is wrong.
pub(super) const POLL: Duration = Duration::from_secs(5);

pub(super) struct SecretWatch {
    board: Arc<Board>,
    /// An error only until a callback has first answered.
    ledger: Result<Ledger, Error>,
    read_at: Option<Instant>,
    /// The secret was read for this step, so a token request need not read it again.
    fresh: bool,
    /// The last step ended because the secret had changed.
    switched: bool,
}

impl SecretWatch {
    pub fn new(board: Arc<Board>) -> Result<Self, Error> {
        let mut watch = Self {
            ledger: Err(Error::config("the client secret", "has not been read yet")),
            read_at: None,
            fresh: false,
            switched: false,
            board,
        };
        if let Some(secret) = watch.board.config.secret.read_blocking()? {
            watch.ledger = Ok(watch.open(secret)?);
        }
        Ok(watch)
    }

    pub fn ledger(&mut self) -> Result<&mut Ledger, Error> {
        self.ledger.as_mut().map_err(|error| error.clone())
    }

    pub fn record(&self) -> Option<&Record> {
        self.ledger.as_ref().ok().map(Ledger::record)
    }

    /// Starts a step, by reading the secret if that is due.
    pub async fn poll(&mut self, troubled: bool, warnings: &mut Warnings) {
        self.fresh = mem::take(&mut self.switched);
        let stale = self.read_at.is_none_or(|time| time.elapsed() >= POLL);
        if self.ledger.is_err() || (troubled && stale) {
            self.read(warnings).await;
            self.fresh = true;
        }
    }

    /// Checks the secret just before a token request.
    pub async fn has_changed(&mut self, warnings: &mut Warnings) -> bool {
        self.switched = !self.fresh && self.read(warnings).await;
        self.switched
    }

    /// Says whether it found a new value.
    async fn read(&mut self, warnings: &mut Warnings) -> bool {
        let config = &self.board.config;
        self.read_at = Some(Instant::now());
        let opened = match (config.secret.read().await, &self.ledger) {
            (Ok(secret), Ok(ledger)) if secret == ledger.secret => return false,
            (secret, _) => secret.and_then(|secret| self.open(secret)),
        };
        match (&opened, &self.ledger) {
            (Err(error), Ok(_)) => {
                warnings.fault(error);
                return false;
            }
            (Ok(_), Ok(_)) => telemetry::secret_changed(&config.name),
            (_, Err(_)) => {}
        }
        self.ledger = opened;
        true
    }

    fn open(&self, secret: Credential) -> Result<Ledger, Error> {
        let config = &self.board.config;
        let mut record = Record::default();
        // The token that the user gave belongs to the first secret only.
        if let (Err(_), Some((value, expires_at))) = (&self.ledger, &config.initial_token) {
            let now = (config.wall_clock)().into();
            record.token = Some(Issued::inherited(value.clone(), *expires_at, now));
        }
        Ledger::new(config, secret, record)
    }
}
