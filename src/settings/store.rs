//! Picks the store that a setting names.

use super::{Setting, env::Env};
use crate::{
    error::Error,
    store::{AnyStore, FolderStore},
};

/// Whatever looks like an address is never taken for a folder: each machine would then keep its
/// own token, and revoke the others'.
pub(super) fn open(setting: &Setting, env: &Env<'_>) -> Result<AnyStore, Error> {
    match scheme(&setting.text).map(str::to_ascii_lowercase).as_deref() {
        None => Ok(AnyStore::new(FolderStore::new(env.path(setting)?))),
        Some("redis" | "rediss") => redis(setting, env),
        Some(_) => Err(Error::config(
            setting.name,
            "has an unknown scheme; use a folder's path, or a redis:// or rediss:// URL",
        )),
    }
}

/// What comes before a colon, unless that is a Windows drive or part of a path.
fn scheme(text: &str) -> Option<&str> {
    let (before, after) = text.split_once(':')?;
    let is_path = before.len() == 1 || before.contains(['/', '\\']);
    (after.starts_with("//") || !is_path).then_some(before)
}

#[cfg(feature = "redis")]
#[cfg_attr(not(feature = "rustls"), expect(unused_variables))]
fn redis(setting: &Setting, env: &Env<'_>) -> Result<AnyStore, Error> {
    use crate::store::{RedisAddress, RedisStore};

    let address = RedisAddress::parse(setting.name, &setting.text)?;
    #[cfg(feature = "rustls")]
    let address = address.trusting(&env.roots()?.unwrap_or_default());
    Ok(AnyStore::new(RedisStore::at(address)))
}

#[cfg(not(feature = "redis"))]
fn redis(setting: &Setting, _: &Env<'_>) -> Result<AnyStore, Error> {
    Err(Error::config(setting.name, "is a Redis URL, which needs clear-auth's `redis` feature"))
}
