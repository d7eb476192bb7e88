//! Finds out whether a token could be saved, before one is needed.
//!
//! A store that can be read may still refuse writes: a full disk, a missing grant, a Redis that has
//! lost its replicas. Nothing shows that until the next refresh, so `clear-auth check` asks here.

use super::{TokenManager, shared::SecretKind};
use crate::{
    error::{Error, require_runtime},
    fleet,
};

impl TokenManager {
    /// Checks that the store would save a token, by a trial write.
    ///
    /// It leaves this secret's record as it is, and sends nothing to Clear. A built-in store is left
    /// with no new file, key or row. A store of your own has no way to delete, so it keeps one small
    /// value under a key of 32 zeros, which every probe reuses.
    ///
    /// A manager that was given an access token uses no store, and always passes.
    ///
    /// # Errors
    ///
    /// [`ErrorKind::Store`](crate::ErrorKind::Store) if the write fails, or the secret's own error
    /// if the secret cannot be read.
    ///
    /// # Example
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), tower::BoxError> {
    /// # let tokens = clear_auth::TokenManager::builder("https://clear.test", "a secret").build()?;
    /// // At start-up, when an admin is still watching.
    /// tokens.probe_store().await?;
    /// # Ok(()) }
    /// ```
    pub async fn probe_store(&self) -> Result<(), Error> {
        require_runtime()?;
        let config = self.config();
        if config.secret_kind == SecretKind::AccessToken {
            return Ok(());
        }
        let secret = config.secret.read().await?;
        config.store.probe(&fleet::record_key(&secret, &config.endpoint.url.to_string())?).await
    }
}
