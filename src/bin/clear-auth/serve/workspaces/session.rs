//! A token manager for one value of a workspace's secret and settings.
//!
//! The library's manager can follow a secret's file by itself, but it serves the old secret's token
//! until the new secret has one. In a gateway, that would send the new secret's requests with the
//! old secret's token, which may be another company's. So a session's secret never changes. A new
//! value gets a new session, and [`Workspace`](super::workspace::Workspace) decides between the two.

use std::{
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use clear_auth::{
    Builder, Client, ConnectionPool, Error, ErrorKind, Secret, State, Token, TokenManager,
};
use futures_util::FutureExt;
use tokio::task::AbortHandle;

use super::stored_status::StoredStatus;
use crate::{
    config::{Credentials, Definition, Stores},
    failure::Failure,
};

/// The most of a body that is kept for the retry after a 401.
pub const REPLAY_LIMIT: usize = 16 * 1024 * 1024;
/// The pause between two tries for a first token. During a back-off, a try costs no request.
const FETCH_PAUSE: Duration = Duration::from_secs(1);

pub struct Session {
    /// Whether the last forwarded request failed for want of a token.
    lacked_token: AtomicBool,
    /// Puts this session's token on a request, and sends it to the base URL's origin.
    pub client: Client,
    pub definition: Definition,
    pub account: Account,
    pub tokens: TokenManager,
    pub stored_status: StoredStatus,
    /// Why the workspace could not be loaded. Such a session never has a token.
    pub problem: Option<String>,
    has_had_token: Arc<AtomicBool>,
    fetching: OnceLock<AbortHandle>,
}

/// Whose token a session holds. Sessions with the same account can use each other's token.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Account {
    /// The client secret, or else the token from the portal.
    pub credential: String,
    /// The URL that tokens come from, as it was written.
    issuer: String,
}

impl Account {
    pub fn of(definition: &Definition, credentials: &Credentials) -> Self {
        let credential = credentials.secret.as_ref().or(credentials.access_token.as_ref());
        let issuer = definition.text("token_url").or(definition.text("base_url"));
        Self {
            credential: credential.cloned().unwrap_or_default(),
            issuer: issuer.unwrap_or_default().to_owned(),
        }
    }
}

impl Session {
    /// Sends nothing. `initial_token` is used only if the store has no token.
    pub fn new(
        definition: &Definition,
        account: Account,
        initial_token: Option<Token>,
        stores: &mut Stores,
        pool: &ConnectionPool,
    ) -> Result<Self, Failure> {
        let with_token = |builder: Builder| match initial_token {
            Some(token) => builder.initial_token(token.expose(), token.expires_at()),
            None => builder,
        };
        let tokens = if definition.has_secret() {
            definition.manager_for_credential(&account.credential, stores, with_token)?
        } else if definition.is_from_file() {
            // The manager must not follow the token's file by itself. It would adopt another
            // workspace's token from there, even though the reload has refused that clash.
            definition.manager_for_credential(&account.credential, stores, |builder| builder)?
        } else {
            // The only workspace has no other to clash with, so it rereads the file at a 401.
            definition.manager(stores, |builder| builder)?
        };
        Self::with_manager(definition, account, tokens, pool)
    }

    pub fn unavailable(definition: &Definition, problem: &str) -> Result<Self, Failure> {
        // A manager gives the status its usual form. Without a secret it requests nothing.
        let secret = Secret::from_fn(|| async { Err("the workspace is not loaded") });
        let tokens = TokenManager::builder("https://unavailable.invalid", secret)
            .name(&definition.name)
            .build()?;
        let account = Account::of(definition, &Credentials::default());
        let session = Self::with_manager(definition, account, tokens, &ConnectionPool::new())?;
        Ok(Self { problem: Some(problem.to_owned()), ..session })
    }

    fn with_manager(
        definition: &Definition,
        account: Account,
        tokens: TokenManager,
        pool: &ConnectionPool,
    ) -> Result<Self, Failure> {
        let client = tokens.client_builder().pool(pool.clone()).no_user_agent();
        Ok(Self {
            client: client.replay_limit(REPLAY_LIMIT).build()?,
            definition: definition.clone(),
            account,
            tokens,
            stored_status: StoredStatus::default(),
            problem: None,
            has_had_token: Arc::default(),
            lacked_token: false.into(),
            fetching: OnceLock::new(),
        })
    }

    /// Remembers whether a forwarded request failed for want of a token, for [`Self::require_token`].
    pub fn note_outcome(&self, lacked_token: bool) {
        self.lacked_token.store(lacked_token, Relaxed);
    }

    /// Succeeds if the session has a token or can get one, and so answers a program that tests its
    /// credentials. It costs no token request while a token is held.
    ///
    /// The manager goes on offering an unexpired token when it fails to replace it. Such a token
    /// does not count if Clear has refused the secret or this address, or if the last request with
    /// that token was refused.
    pub async fn require_token(&self) -> Result<(), Error> {
        self.tokens.token().await?;
        self.has_had_token.store(true, Relaxed);
        let is_fatal =
            |error: &&Error| is_refusal_of_secret(error) || self.lacked_token.load(Relaxed);
        self.tokens.status().last_error().filter(is_fatal).cloned().map_or(Ok(()), Err)
    }

    pub fn has_had_token(&self) -> bool {
        self.has_had_token.load(Relaxed)
    }

    pub fn holds_token(&self) -> bool {
        matches!(self.tokens.status().state(), State::Ready | State::Degraded)
    }

    /// The token, if there is one in memory. It starts no token request.
    pub fn held_token(&self) -> Option<Token> {
        self.holds_token().then(|| self.tokens.token().now_or_never()?.ok())?
    }

    /// Keeps asking the manager for a token until it has one, without waiting for a request.
    pub fn fetch_token_in_background(&self) {
        self.fetching.get_or_init(|| {
            let (tokens, has_had_token) = (self.tokens.clone(), self.has_had_token.clone());
            let failed = self.definition.about("the new secret or URL has no token yet");
            let task = tokio::spawn(async move {
                let mut logged = None;
                while let Err(error) = tokens.token().await {
                    if logged.replace(error.kind()) != Some(error.kind()) {
                        tracing::warn!("{failed}: {error}");
                    }
                    tokio::time::sleep(FETCH_PAUSE).await;
                }
                has_had_token.store(true, Relaxed);
            });
            task.abort_handle()
        });
    }

    /// Saves any token that is on its way, and requests no other.
    pub async fn shutdown(self: Arc<Self>) -> Result<(), Failure> {
        self.fetching.get().into_iter().for_each(AbortHandle::abort);
        self.tokens.shutdown().await.map_err(|error| self.definition.locate(error))
    }
}

fn is_refusal_of_secret(error: &Error) -> bool {
    use ErrorKind::{IpNotAllowed, SecretMissing, SecretRejected};

    matches!(error.kind(), SecretMissing | SecretRejected | IpNotAllowed)
}
