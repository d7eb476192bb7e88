//! The two credentials that a program may show: the client secret, and the gateway key.
//!
//! Unless the key is set, it derives from the secret and the base URL. Every replica then has the
//! same one with nothing to store, and it tells nothing of the secret.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use arc_swap::ArcSwap;
use clear_auth::{Secret, State, TokenManager};
use ring::{digest, hmac};
use subtle::ConstantTimeEq;

use crate::{failure::Failure, variables};

/// Programs hold derived keys in their settings, so this and the derivation never change.
const LABEL: &str = "clear-auth gateway key 1";
/// A key that is set and shorter than this earns a warning.
const SAFE_LENGTH: usize = 16;

pub struct Keys {
    sources: Sources,
    current: ArcSwap<Credentials>,
    unreadable: AtomicBool,
}

struct Sources {
    secret: Option<Secret>,
    key: Option<Secret>,
    base_url: String,
}

#[derive(PartialEq, Eq)]
pub struct Credentials {
    secret: Option<String>,
    key: String,
}

impl Keys {
    pub async fn from_env(base_url: &str) -> Result<Self, Failure> {
        let sources = Sources {
            secret: variables::client_secret()?,
            key: Secret::from_env("CLEAR_GATEWAY_KEY")?,
            base_url: base_url.to_owned(),
        };
        let credentials = sources.read().await?;
        credentials.warn_if_weak();
        Ok(Self { sources, current: ArcSwap::from_pointee(credentials), unreadable: false.into() })
    }

    pub fn current(&self) -> Arc<Credentials> {
        self.current.load_full()
    }

    /// Follows a changed file. While one cannot be read, the last values stay in use.
    ///
    /// A new secret may be another workspace's, so `tokens` takes it up before its key is accepted.
    pub async fn reload(&self, tokens: &TokenManager) {
        let read = self.sources.read().await;
        let was_unreadable = self.unreadable.swap(read.is_err(), Relaxed);
        match read {
            Ok(credentials) if credentials != *self.current() => {
                tracing::info!("the client secret or the gateway key changed");
                credentials.warn_if_weak();
                let is_in_use = tokens.status().state() != State::Idle;
                if is_in_use && credentials.secret != self.current().secret {
                    // The manager logs its own faults.
                    let _ = tokens.retry_now().await;
                }
                self.current.store(Arc::new(credentials));
            }
            Err(failure) if !was_unreadable => {
                tracing::warn!("{}; the last value stays in use", failure.message);
            }
            _ => {}
        }
    }
}

impl Sources {
    async fn read(&self) -> Result<Credentials, Failure> {
        let secret = match &self.secret {
            Some(secret) => Some(secret.expose().await?),
            None => None,
        };
        let key = match (&self.key, &secret) {
            (Some(key), _) => key.expose().await?,
            (None, Some(secret)) => derive(secret, &self.base_url),
            (None, None) => {
                return Err(Failure::usage(
                    "CLEAR_GATEWAY_KEY or CLEAR_GATEWAY_KEY_FILE must be set, since there is no \
                     client secret to derive a key from",
                ));
            }
        };
        Ok(Credentials { secret, key })
    }
}

impl Credentials {
    pub fn key(&self) -> &str {
        &self.key
    }

    pub fn is_key(&self, sent: &[u8]) -> bool {
        same(sent, self.key.as_bytes())
    }

    /// Compares digests, so that the time taken does not even tell the secret's length.
    pub fn is_secret(&self, sent: &[u8]) -> bool {
        let hash = |bytes| digest::digest(&digest::SHA256, bytes);
        self.secret
            .as_ref()
            .is_some_and(|it| same(hash(sent).as_ref(), hash(it.as_bytes()).as_ref()))
    }

    /// Whether `text` holds the secret or the key.
    pub fn appear_in(&self, text: &[u8]) -> bool {
        let mut credentials = self.secret.iter().chain([&self.key]);
        credentials.any(|it| text.windows(it.len()).any(|window| same(window, it.as_bytes())))
    }

    fn warn_if_weak(&self) {
        if self.key.len() < SAFE_LENGTH {
            tracing::warn!(
                "CLEAR_GATEWAY_KEY is short enough to guess; use {SAFE_LENGTH} random characters or more"
            );
        }
    }
}

/// Takes the same time wherever the two differ.
fn same(left: &[u8], right: &[u8]) -> bool {
    left.ct_eq(right).into()
}

fn derive(secret: &str, base_url: &str) -> String {
    let secret = hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes());
    let tag = hmac::sign(&secret, format!("{LABEL}\n{base_url}").as_bytes());
    tag.as_ref().iter().fold("gateway-".to_owned(), |key, byte| key + &format!("{byte:02x}"))
}
