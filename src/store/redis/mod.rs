//! The store for several machines.

mod address;

use std::{
    fmt,
    sync::{Arc, Mutex},
    time::{Duration, UNIX_EPOCH},
};

use futures_util::future::BoxFuture;
use redis::{Cmd, FromRedisValue, RedisResult, Value, aio::ConnectionLike};
use tower::BoxError;

pub(crate) use self::address::Address;
use super::{Snapshot, Store};
use crate::{
    error::Error,
    util::{sync::lock, untrusted},
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// Two attempts fit into the time that the manager allows a store.
const ATTEMPT_TIMEOUT: Duration =
    Duration::from_millis(super::erased::TIMEOUT.as_millis() as u64 / 2 - 50);

/// A script, so that a cluster routes `TIME` with the key. An ACL may forbid `TIME`.
const LOAD: &str = "
    local time = redis.pcall('TIME')
    return {redis.call('GET', KEYS[1]), time[1] or false, time[2] or false}";

/// Finding the new value counts as success, which makes the script safe to send twice.
const SWAP: &str = "
    local value = redis.call('GET', KEYS[1])
    if value == ARGV[1] then return 1 end
    if value ~= (ARGV[2] or false) then return 0 end
    redis.call('SET', KEYS[1], ARGV[1])
    return 1";

type Connection = Arc<dyn Fn(Cmd) -> BoxFuture<'static, RedisResult<Value>> + Send + Sync>;
type Connect = dyn Fn() -> BoxFuture<'static, Result<Connection, BoxError>> + Send + Sync;

/// Keeps each record under one Redis key, for several machines.
///
/// It connects on first use and again after any error. Clones share the connection, and so can
/// many managers. Its user needs `EVAL`, `GET`, `SET` and `TIME`, and `SELECT` for a database
/// other than 0.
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
    link: Arc<Link>,
    prefix: Arc<str>,
}

struct Link {
    connect: Box<Connect>,
    current: Mutex<Option<Connection>>,
    /// Makes concurrent callers share one new connection.
    connecting: Arc<tokio::sync::Mutex<()>>,
}

impl RedisStore {
    /// A store at `redis://[user:password@]host[:port][/db][?prefix=…]`. `rediss://` adds TLS under
    /// the system's roots, and needs the `rustls` feature.
    ///
    /// # Errors
    ///
    /// [`ErrorKind::Config`](crate::ErrorKind::Config) if the URL is unusable. It is not quoted.
    pub fn new(url: &str) -> Result<Self, Error> {
        Address::parse("the Redis URL", url).map(Self::at)
    }

    /// A store on a connection that reconnects by itself, such as a `ConnectionManager` or a
    /// `ClusterConnection`.
    pub fn from_connection<C>(connection: C) -> Self
    where
        C: ConnectionLike + Clone + Send + Sync + 'static,
    {
        Self::from_fn(move || std::future::ready(RedisResult::Ok(connection.clone())))
    }

    /// A store that calls `connect` on first use and after any error. With Sentinel, that finds
    /// the new primary after a failover.
    ///
    /// # Example
    ///
    /// ```
    /// use clear_auth::store::RedisStore;
    /// use redis::sentinel::{SentinelClient, SentinelServerType::Master};
    ///
    /// let store = RedisStore::from_fn(|| async {
    ///     let sentinels = vec!["redis://sentinel.internal:26379"];
    ///     SentinelClient::build(sentinels, "tokens".into(), None, Master)?
    ///         .get_async_connection()
    ///         .await
    /// });
    /// ```
    pub fn from_fn<F, Fut, C, E>(connect: F) -> Self
    where
        F: Fn() -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<C, E>> + Send + 'static,
        C: ConnectionLike + Clone + Send + Sync + 'static,
        E: Into<BoxError>,
    {
        let connect: Box<Connect> = Box::new(move || {
            let connecting = connect();
            Box::pin(async { connecting.await.map(erase).map_err(Into::into) })
        });
        Self {
            link: Arc::new(Link { connect, current: Mutex::default(), connecting: Arc::default() }),
            prefix: "clear-auth:".into(),
        }
    }

    /// Sets what each key starts with. The default is `clear-auth:`.
    #[must_use]
    pub fn prefix(mut self, prefix: impl AsRef<str>) -> Self {
        self.prefix = prefix.as_ref().into();
        self
    }

    pub(crate) fn at(address: Address) -> Self {
        let prefix = address.prefix.clone();
        let store = Self::from_fn(move || address.clone().connect());
        prefix.into_iter().fold(store, Self::prefix)
    }

    fn script(&self, script: &str, key: &str) -> Cmd {
        let mut command = redis::cmd("EVAL");
        command.arg(script).arg(1).arg(format!("{}{key}", self.prefix));
        command
    }
}

impl Store for RedisStore {
    async fn load(&self, key: &str) -> Result<Snapshot, BoxError> {
        let (value, seconds, micros): (_, Option<u64>, Option<u32>) =
            self.link.query(&self.script(LOAD, key)).await?;
        let time = seconds.zip(micros).and_then(|(seconds, micros)| {
            UNIX_EPOCH
                .checked_add(Duration::from_secs(seconds))?
                .checked_add(Duration::from_micros(micros.into()))
        });
        Ok(time.into_iter().fold(Snapshot::new(value), Snapshot::with_time))
    }

    async fn swap(&self, key: &str, old: Option<&[u8]>, new: &[u8]) -> Result<bool, BoxError> {
        self.link.query(self.script(SWAP, key).arg(new).arg(old)).await
    }
}

impl Link {
    /// Tries twice, because a connection that sat idle may have died unnoticed.
    async fn query<T: FromRedisValue>(self: &Arc<Self>, command: &Cmd) -> Result<T, BoxError> {
        let value = match self.attempt(self.connection().await?, command).await.ok() {
            Some(value) => value,
            None => self.attempt(self.connection().await?, command).await?,
        };
        Ok(T::from_redis_value(value)?)
    }

    async fn attempt(&self, connection: Connection, command: &Cmd) -> Result<Value, BoxError> {
        let exchange = async { Ok(connection(command.clone()).await?.extract_error()?) };
        let result = untrusted::bounded(ATTEMPT_TIMEOUT, exchange).await;
        lock(&self.current).take_if(|current| result.is_err() && Arc::ptr_eq(current, &connection));
        result
    }

    async fn connection(self: &Arc<Self>) -> Result<Connection, BoxError> {
        let turn = self.connecting.clone().lock_owned().await;
        if let Some(connection) = &*lock(&self.current) {
            return Ok(connection.clone());
        }
        // In a task, so that a connection which is too slow for this caller is there for the next.
        let link = self.clone();
        let connecting = tokio::spawn(async move {
            let connection = untrusted::bounded(CONNECT_TIMEOUT, (link.connect)()).await?;
            *lock(&link.current) = Some(connection.clone());
            drop(turn);
            Ok(connection)
        });
        connecting.await?
    }
}

fn erase(connection: impl ConnectionLike + Clone + Send + Sync + 'static) -> Connection {
    Arc::new(move |command| {
        let mut connection = connection.clone();
        Box::pin(async move { connection.req_packed_command(&command).await })
    })
}

impl fmt::Debug for RedisStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisStore").field("prefix", &self.prefix).finish_non_exhaustive()
    }
}
