//! The Redis store, for several machines.
//!
//! A load and a swap are each one script on one key. [`route`] sends it to a single server, to the
//! primary that a [`sentinel`] names, or to the node of a [`cluster`] that has the key.
//! [`url`] and [`options`] read the URL, and [`node`] connects to one server.

mod cluster;
mod members;
mod node;
mod options;
mod route;
mod sentinel;
#[cfg(test)]
mod tests;
#[cfg(feature = "rustls-no-provider")]
mod tls;
mod url;

use std::{
    fmt,
    sync::Arc,
    time::{Duration, UNIX_EPOCH},
};

use redis::{Cmd, FromRedisValue, RedisResult, aio::ConnectionLike};
use tower::BoxError;

use self::{route::Route, url::Address};
use super::{Kind, RecordKey, Snapshot, Store, open::Location};
use crate::error::Error;

const DEFAULT_PREFIX: &str = "clear-auth:";

/// A script, so that on a cluster the time comes from the node that has the key. `pcall`, because an
/// ACL may forbid `TIME`, and the store works without it.
const LOAD: &str = "
    local time = redis.pcall('TIME')
    return {redis.call('GET', KEYS[1]), time[1] or false, time[2] or false}";

/// If a reply is lost, the script is sent again. Finding the new value then counts as success, which
/// is safe because values never repeat.
const SWAP: &str = "
    local value = redis.call('GET', KEYS[1])
    if value == ARGV[1] then return 1 end
    if value ~= (ARGV[2] or false) then return 0 end
    redis.call('SET', KEYS[1], ARGV[1])
    return 1";

/// A `SET` whose condition is false, so it changes nothing. Redis decides whether it takes a write
/// before it looks at the condition, so this fails wherever a swap would: on a replica, out of
/// memory, short of replicas, or against an ACL. The record's own key takes it to the right node.
const PROBE: &str = "
    redis.call('SET', KEYS[1], '', redis.call('GET', KEYS[1]) and 'NX' or 'XX')
    return 1";

/// Keeps each record under one Redis key, for several machines.
///
/// It connects on first use and again after any error. Clones share the connection, and so can
/// many managers. Its user needs `EVAL`, `GET`, `SET` and `TIME`, and `SELECT` for a database
/// other than 0. On a cluster it needs `CLUSTER SLOTS` and `ASKING` too.
///
/// # Example
///
/// ```
/// use clear_auth::store::RedisStore;
///
/// let store = RedisStore::new("redis://:password@cache.internal:6379/0")?.prefix("invoicing:");
/// # Ok::<(), clear_auth::Error>(())
/// ```
#[derive(Clone)]
pub struct RedisStore {
    route: Arc<Route>,
    prefix: Arc<str>,
}

impl RedisStore {
    /// A store at one of these URLs, which finds the new primary after a failover:
    ///
    /// - `redis://[user:password@]host[:port][/db]`
    /// - `redis+cluster://[user:password@]host[:port][,…]`
    /// - `redis+sentinel://[user:password@]host[:port][,…]/service[/db]`
    ///
    /// `rediss` in place of `redis` adds TLS, and needs the `rustls` feature. The options are
    /// `prefix`, `connect_timeout`, `sentinel_username` and `sentinel_password`, and for TLS
    /// `ssl_ca_certs`, `ssl_certfile`, `ssl_keyfile`, `ssl_check_hostname` and `ssl_cert_reqs`.
    ///
    /// # Errors
    ///
    /// [`ErrorKind::Config`](crate::ErrorKind::Config) if the URL is unusable. The error never
    /// quotes it.
    pub fn new(url: &str) -> Result<Self, Error> {
        Self::at(&Location::new("the Redis URL", url))
    }

    /// A store on a connection of yours, which it can never replace.
    ///
    /// Prefer [`new`](Self::new) or [`from_fn`](Self::from_fn). Even a `ConnectionManager` does not
    /// reconnect when its server is demoted or goes silent, and the store then fails for good.
    pub fn from_connection<C>(connection: C) -> Self
    where
        C: ConnectionLike + Clone + Send + Sync + 'static,
    {
        let connect = move || std::future::ready(RedisResult::Ok(connection.clone()));
        Self::over(Route::custom(connect, false))
    }

    /// A store that calls `connect` on first use and after any error, for a login that no URL can
    /// express. Each call must open a new connection to the primary, within 10 s. The redis crate's
    /// own time-outs are much shorter than the store's, so raise them on that connection.
    ///
    /// # Example
    ///
    /// ```
    /// use clear_auth::store::RedisStore;
    ///
    /// let store = RedisStore::from_fn(|| async {
    ///     let url = std::fs::read_to_string("/run/secrets/redis-url")?;
    ///     let client = redis::Client::open(url.trim())?;
    ///     client.get_multiplexed_async_connection().await
    /// });
    /// ```
    pub fn from_fn<F, Fut, C, E>(connect: F) -> Self
    where
        F: Fn() -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<C, E>> + Send + 'static,
        C: ConnectionLike + Clone + Send + Sync + 'static,
        E: Into<BoxError>,
    {
        Self::over(Route::custom(connect, true))
    }

    /// Sets what each key starts with. The default is `clear-auth:`.
    #[must_use]
    pub fn prefix(mut self, prefix: impl AsRef<str>) -> Self {
        self.prefix = prefix.as_ref().into();
        self
    }

    /// Trusts a PEM bundle or a DER certificate, as well as the system's roots.
    ///
    /// # Errors
    ///
    /// [`ErrorKind::Config`](crate::ErrorKind::Config) if the certificate is unusable, or if the
    /// store was not made from a URL with TLS.
    #[cfg(feature = "rustls-no-provider")]
    pub fn root_certificate(mut self, certificate: impl Into<Vec<u8>>) -> Result<Self, Error> {
        const SETTING: &str = "the root certificate";

        let unused = || Error::config(SETTING, "needs a store whose URL starts with rediss");
        let mut address = self.route.address().ok_or_else(unused)?.clone();
        address
            .dialer
            .tls
            .as_mut()
            .ok_or_else(unused)?
            .common
            .trust(SETTING, &certificate.into())?;
        self.route = Arc::new(Route::to(address));
        Ok(self)
    }

    pub(super) fn at(location: &Location<'_>) -> Result<Self, Error> {
        let mut address = Address::parse(location)?;
        let prefix = address.prefix.take();
        Ok(prefix.into_iter().fold(Self::over(Route::to(address)), Self::prefix))
    }

    fn over(route: Route) -> Self {
        Self { route: Arc::new(route), prefix: DEFAULT_PREFIX.into() }
    }

    fn script(&self, script: &str, key: &str) -> Cmd {
        let mut command = redis::cmd("EVAL");
        command.arg(script).arg(1).arg(format!("{}{key}", self.prefix));
        command
    }

    async fn query<T: FromRedisValue>(&self, key: &str, command: &Cmd) -> Result<T, BoxError> {
        let value = self.route.send(key, command).await;
        let reply =
            value.and_then(|value| T::from_redis_value(value).map_err(|error| error.to_string()));
        reply.map_err(|cause| format!("{}: {cause}", self.route).into())
    }
}

impl Store for RedisStore {
    async fn load(&self, key: &str) -> Result<Snapshot, BoxError> {
        let (value, seconds, micros): (_, Option<u64>, Option<u32>) =
            self.query(key, &self.script(LOAD, key)).await?;
        let time = seconds.zip(micros).and_then(|(seconds, micros)| {
            UNIX_EPOCH
                .checked_add(Duration::from_secs(seconds))?
                .checked_add(Duration::from_micros(micros.into()))
        });
        Ok(time.into_iter().fold(Snapshot::new(value), Snapshot::with_time))
    }

    async fn swap(&self, key: &str, old: Option<&[u8]>, new: &[u8]) -> Result<bool, BoxError> {
        self.query(key, self.script(SWAP, key).arg(new).arg(old)).await
    }

    fn __kind(&self) -> Kind {
        Kind::SelfTimed
    }

    async fn __probe(&self, RecordKey(key): RecordKey<'_>) -> Result<(), BoxError> {
        self.query(key, &self.script(PROBE, key)).await
    }
}

impl fmt::Debug for RedisStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisStore").field("prefix", &self.prefix).finish_non_exhaustive()
    }
}
