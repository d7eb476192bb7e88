//! The manager's methods for apps and operators: report a 401, rotate, retry and shut down.

use super::TokenManager;
use crate::{
    error::Error,
    manager::shared::{Need, Token, TokenId},
    policy::refusal::RouteId,
};

impl TokenManager {
    /// Reports that Clear refused `token`, and gives a token to retry with.
    ///
    /// This is for code that sends the token itself; the layer does it for you. Any number of callers
    /// share one token request, and there is none if the token has been replaced already.
    ///
    /// # Errors
    ///
    /// [`ErrorKind::Refused`](crate::ErrorKind::Refused) if the evidence says that a new token would not help, as when only one
    /// route refuses it. Otherwise as for [`token`](Self::token).
    ///
    /// # Example
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), tower::BoxError> {
    /// # let clear = clear_auth::testing::FakeClear::start().await?;
    /// # let tokens = clear.builder().build()?;
    /// # let send = |token: &str| if clear.token().as_deref() == Some(token) { 200 } else { 401 };
    /// let token = tokens.token().await?;
    /// # clear.revoke();
    /// let mut status = send(token.expose());
    /// if status == 401 {
    ///     status = send(tokens.report_refused(&token).await?.expose());
    /// }
    /// # assert_eq!(status, 200);
    /// # Ok(()) }
    /// ```
    pub async fn report_refused(&self, token: &Token) -> Result<Token, Error> {
        self.token_for(Need::Replacement(
            TokenId::of(&token.value),
            self.refusal(RouteId::REPORTED),
        ))
        .await
    }

    /// Replaces the token, which revokes it for everyone. Use it when a token has leaked.
    ///
    /// Replicas on the same store pick up the new one. After a 401, use
    /// [`report_refused`](Self::report_refused) instead.
    ///
    /// # Errors
    ///
    /// As for [`token`](Self::token), and also if the budget or a back-off forbids a request now.
    pub async fn rotate(&self) -> Result<Token, Error> {
        self.token_for(Need::Rotation(None)).await
    }

    /// Ends the back-off of every replica on the store, as after an admin has fixed its cause.
    ///
    /// It rereads the secret, and replaces the token if the [status](Self::stored_status) says that every
    /// call is being refused. Otherwise it gives the [settled token](Self::settled_token). So it revokes no
    /// token that is known to work, and Clear is asked only within the budget. Only the next call can show
    /// whether Clear accepts the token.
    ///
    /// # Errors
    ///
    /// As for [`token`](Self::token).
    pub async fn retry_now(&self) -> Result<Token, Error> {
        self.token_for(Need::EndBackoff).await
    }

    /// Lets a token request that is in flight finish, saves its token, and starts no other. Call it
    /// last before the process exits. It returns at once if the manager is idle.
    ///
    /// It holds for every clone. They go on serving the token while it lasts, and then fail with
    /// [`ErrorKind::Shutdown`](crate::ErrorKind::Shutdown). The wait can be as long as the
    /// [token timeout](crate::Builder::token_timeout).
    ///
    /// # Errors
    ///
    /// [`ErrorKind::Store`](crate::ErrorKind::Store) if a token could not be saved within 10 s.
    pub async fn shutdown(&self) -> Result<(), Error> {
        self.task().shutdown().await
    }
}
