//! Picks the store that a setting names.

use std::net::IpAddr;

use super::{AnyStore, FolderStore};
use crate::error::Error;
#[cfg(feature = "rustls")]
use crate::net::tls::Roots;

/// Names that people give to a kind of store or a host, and seldom to a folder.
const NOT_FOLDERS: [&str; 4] = ["memory", "none", "redis", "localhost"];

/// A store as a setting names it.
pub(crate) struct Location<'a> {
    /// What errors call it.
    pub setting: &'static str,
    /// Without padding or quotes, and with a leading `~` expanded.
    pub text: &'a str,
    #[cfg(feature = "rustls")]
    pub roots: Roots,
}

/// Whatever looks like an address is never taken for a folder: each machine would then keep its
/// own token, and revoke the others'.
pub(crate) fn open_at(location: &Location<'_>) -> Result<AnyStore, Error> {
    let text = location.text.to_ascii_lowercase();
    let problem = match text.split_once("://") {
        Some(("redis" | "rediss", _)) => return redis(location),
        Some(_) => "has an unknown scheme",
        None if text.starts_with(['$', '%']) => "starts with a variable that was not expanded",
        None if may_be_an_address(&text) => "does not look like a folder",
        None => return Ok(AnyStore::new(FolderStore::new(location.text))),
    };
    let advice = "use a folder's full path, a redis:// or rediss:// URL, or nothing for memory";
    Err(Error::config(location.setting, format!("{problem}; {advice}")))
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
fn redis(location: &Location<'_>) -> Result<AnyStore, Error> {
    use crate::store::{RedisAddress, RedisStore};

    let address = RedisAddress::parse(location.setting, location.text)?;
    #[cfg(feature = "rustls")]
    let address = address.trusting(&location.roots);
    Ok(AnyStore::new(RedisStore::at(address)))
}

#[cfg(not(feature = "redis"))]
fn redis(location: &Location<'_>) -> Result<AnyStore, Error> {
    Err(Error::config(location.setting, "is a Redis URL, which needs clear-auth's `redis` feature"))
}
