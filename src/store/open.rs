//! Turns the text of `CLEAR_TOKEN_STORE` into a store: memory, a folder, Redis or PostgreSQL.
//!
//! Almost any text is a valid folder name, so most of this file catches mistyped URLs. Taken for a
//! folder, such a URL would give each machine its own token, and each would revoke the others'.

use std::net::IpAddr;

use super::{AnyStore, FolderStore, MemoryStore, OpenedStore};
#[cfg(feature = "rustls-no-provider")]
use crate::net::tls::Roots;
use crate::{error::Error, util::text};

/// Names that people give to a kind of store or a host, and seldom to a folder.
const NOT_FOLDERS: [&str; 6] = ["memory", "none", "redis", "postgres", "postgresql", "localhost"];

/// How the `name=value` strings of libpq and .NET start.
const KEYWORDS: [&str; 8] =
    ["host", "hostaddr", "port", "dbname", "user", "password", "server", "user id"];

/// Opens the store that `text` names, once for any number of managers.
///
/// `text` means what `CLEAR_TOKEN_STORE` does: a folder's path, a Redis or PostgreSQL URL, or
/// nothing for memory. Padding and quotes are dropped, and a leading `~` is the home folder.
/// Nothing is contacted until first use.
///
/// `CLEAR_CA_FILE` is not read. Name a private CA in the URL, with `ssl_ca_certs` for Redis or
/// `sslrootcert` for PostgreSQL.
///
/// # Errors
///
/// [`ErrorKind::Config`](crate::ErrorKind::Config) if `text` is unusable, looks like a mistake, or
/// needs a feature that is off. The error never quotes `text`.
///
/// # Example
///
/// ```
/// use clear_auth::{TokenManager, hosts, store};
///
/// let store = store::open("/var/lib/invoicing/clear-token")?;
/// for secret in ["one workspace's secret", "another's"] {
///     let tokens = TokenManager::builder(hosts::INDIA_SANDBOX, secret).store(store.clone()).build()?;
///     assert!(tokens.has_shared_store());
/// }
/// # Ok::<(), clear_auth::Error>(())
/// ```
pub fn open(text: &str) -> Result<OpenedStore, Error> {
    const SETTING: &str = "the token store";

    let text = expand_home(text::tidy(text)).map_err(|problem| Error::config(SETTING, problem))?;
    if text.is_empty() {
        return Ok(OpenedStore(AnyStore::new(MemoryStore::process_wide())));
    }
    open_at(&Location::new(SETTING, &text)).map(OpenedStore)
}

pub(super) fn expand_home(text: &str) -> Result<String, &'static str> {
    Ok(text::expand_home(text, std::env::var_os)?.to_string_lossy().into_owned())
}

/// A store as a setting names it.
pub(crate) struct Location<'a> {
    /// The setting's name, for errors.
    pub setting: &'a str,
    /// Without padding or quotes, and with a leading `~` expanded.
    pub text: &'a str,
    #[cfg(feature = "rustls-no-provider")]
    #[cfg_attr(
        not(any(feature = "postgres", feature = "redis")),
        allow(dead_code, reason = "only those stores use TLS")
    )]
    pub roots: Roots,
}

impl<'a> Location<'a> {
    /// A location that trusts only the system's roots.
    pub(super) fn new(setting: &'a str, text: &'a str) -> Self {
        Self {
            setting,
            text: text::tidy(text),
            #[cfg(feature = "rustls-no-provider")]
            roots: Roots::default(),
        }
    }
}

/// Opens a shared store, or refuses text that looks more like an address than a folder.
pub(crate) fn open_at(location: &Location<'_>) -> Result<AnyStore, Error> {
    let text = location.text.to_ascii_lowercase();
    let problem = match text.split_once("://") {
        Some((scheme, _)) if scheme.contains([' ', '=']) => {
            "has a command or a name before its URL"
        }
        Some((scheme, _)) => match scheme.trim_start_matches("jdbc:").split(['+', '-']).next() {
            Some("redis" | "rediss" | "valkey" | "valkeys" | "unix") => return redis(location),
            Some("postgres" | "postgresql") => return postgres(location),
            Some("http" | "https") => "has an unknown scheme, as no store is reached over HTTP",
            _ => "has an unknown scheme",
        },
        None if text.starts_with(['$', '%']) => "starts with a variable that was not expanded",
        None if text::is_placeholder(location.text) => text::PLACEHOLDER,
        None if is_connection_string(&text) => "is a connection string of name=value pairs",
        None if may_be_an_address(&text) => "does not look like a folder",
        None => return Ok(AnyStore::new(FolderStore::new(location.text))),
    };
    let advice = "use a folder's full path, a redis://, rediss:// or postgres:// URL, \
                  or nothing for memory";
    Err(Error::config(location.setting, format!("{problem}; {advice}")))
}

fn is_connection_string(text: &str) -> bool {
    text.split_once('=').is_some_and(|(name, _)| KEYWORDS.contains(&name.trim()))
        || [",password=", " dbname=", " host="].iter().any(|pair| text.contains(pair))
}

fn may_be_an_address(text: &str) -> bool {
    let first_name = text.split(['/', '\\']).next().unwrap_or_default();
    let is_drive = matches!(first_name.as_bytes(), [b'a'..=b'z', b':']);
    (first_name.contains([':', '@']) && !is_drive)
        || first_name.parse::<IpAddr>().is_ok()
        || NOT_FOLDERS.contains(&text)
        || (text.starts_with(&format!("{first_name}//"))
            && (first_name.starts_with("redis") || first_name.starts_with("postgres")))
}

#[cfg(feature = "redis")]
fn redis(location: &Location<'_>) -> Result<AnyStore, Error> {
    super::RedisStore::at(location).map(AnyStore::new)
}

#[cfg(not(feature = "redis"))]
fn redis(location: &Location<'_>) -> Result<AnyStore, Error> {
    Err(Error::config(location.setting, "is a Redis URL, which needs clear-auth's `redis` feature"))
}

#[cfg(feature = "postgres")]
fn postgres(location: &Location<'_>) -> Result<AnyStore, Error> {
    super::PostgresStore::at(location).map(AnyStore::new)
}

#[cfg(not(feature = "postgres"))]
fn postgres(location: &Location<'_>) -> Result<AnyStore, Error> {
    let problem = "is a PostgreSQL URL, which needs clear-auth's `postgres` feature";
    Err(Error::config(location.setting, problem))
}
