//! Picks the store that a setting names.

use std::net::IpAddr;

use super::{Setting, env::Env};
use crate::{
    error::Error,
    store::{AnyStore, FolderStore},
};

/// Names that people give to a kind of store or a host, and seldom to a folder.
const NOT_FOLDERS: [&str; 4] = ["memory", "none", "redis", "localhost"];

/// Whatever looks like an address is never taken for a folder: each machine would then keep its
/// own token, and revoke the others'.
pub(super) fn open(setting: &Setting, env: &Env<'_>) -> Result<AnyStore, Error> {
    let text = setting.text.to_ascii_lowercase();
    let problem = match text.split_once("://") {
        Some(("redis" | "rediss", _)) => return redis(setting, env),
        Some(_) => "has an unknown scheme",
        None if text.starts_with(['$', '%']) => "starts with a variable that was not expanded",
        None if may_be_an_address(&text) => "does not look like a folder",
        None => return Ok(AnyStore::new(FolderStore::new(env.path(setting)?))),
    };
    let advice = "use a folder's full path, a redis:// or rediss:// URL, or nothing for memory";
    Err(Error::config(setting.name, format!("{problem}; {advice}")))
}

fn may_be_an_address(text: &str) -> bool {
    let first_name = text.split(['/', '\\']).next().unwrap_or_default();
    let is_drive = matches!(first_name.as_bytes(), [b'a'..=b'z', b':']);
    (first_name.contains([':', '@']) && !is_drive)
        || first_name.parse::<IpAddr>().is_ok()
        || NOT_FOLDERS.contains(&text)
        || ["redis//", "rediss//"].iter().any(|typo| text.starts_with(typo))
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
