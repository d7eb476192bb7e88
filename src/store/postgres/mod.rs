//! The PostgreSQL store, for several machines.
//!
//! [`url`] and [`options`] read libpq's URLs and variables. [`connect`] finds the primary among the
//! hosts, and [`table`] the table there. A [`session`] then owns the one connection, and sends the
//! calls that are waiting as one statement from [`sql`].

mod connect;
mod options;
mod session;
mod sql;
mod table;
#[cfg(test)]
mod tests;
#[cfg(feature = "rustls-no-provider")]
mod tls;
mod url;

use std::{fmt, sync::Arc};

use futures_util::TryFutureExt;
use tower::BoxError;

use self::{connect::Primary, session::Session, sql::Swap, table::TableName, url::Address};
use super::{
    Kind, RecordKey, Snapshot, Store, check_key,
    open::Location,
    remote::{Host, Link, retry_once, within_reply_timeout},
};
use crate::error::Error;

/// Keeps each record in a row of one small table, for several machines.
///
/// It connects on first use and again after any error, always to a server that takes writes. Clones
/// share the one connection, and so can many managers. It works through PgBouncer in any mode.
///
/// The table is created on first use. For a role that may not do that, run:
///
/// ```sql
/// CREATE TABLE clear_auth_tokens (key text PRIMARY KEY, value bytea NOT NULL);
/// GRANT SELECT, INSERT, UPDATE ON clear_auth_tokens TO invoicing;
/// ```
///
/// # Example
///
/// ```
/// use clear_auth::store::PostgresStore;
///
/// let store = PostgresStore::new("postgres://invoicing:password@db1.internal,db2.internal/erp")?
///     .table("auth.clear_tokens")?;
/// # Ok::<(), clear_auth::Error>(())
/// ```
#[derive(Clone)]
pub struct PostgresStore {
    address: Arc<Address>,
    link: Arc<Link<Session>>,
}

impl PostgresStore {
    /// A store at `postgres://[user[:password]@]host[:port][,…][/database][?options]`.
    ///
    /// The options are libpq's, and `table`. As with libpq, variables such as `PGPASSWORD` fill in
    /// what the URL leaves out, and only `sslmode=verify-full` proves who the server is. TLS needs
    /// the `rustls` feature.
    ///
    /// # Errors
    ///
    /// [`ErrorKind::Config`](crate::ErrorKind::Config) if the URL is unusable. The error never
    /// quotes it.
    pub fn new(url: &str) -> Result<Self, Error> {
        Self::at(&Location::new("the PostgreSQL URL", url))
    }

    /// Names the table, as `name` or `schema.name`. The default is `clear_auth_tokens`.
    ///
    /// # Errors
    ///
    /// [`ErrorKind::Config`](crate::ErrorKind::Config) if SQL would need quotes around the name.
    pub fn table(self, name: &str) -> Result<Self, Error> {
        let table =
            TableName::new(name).map_err(|problem| Error::config("the table's name", problem))?;
        Ok(Self::to(Address { table, ..Arc::unwrap_or_clone(self.address) }))
    }

    /// Trusts a PEM bundle or a DER certificate, as well as the system's roots or `sslrootcert`.
    ///
    /// Like `sslrootcert`, it makes `sslmode=require` check the server's certificate.
    ///
    /// # Errors
    ///
    /// [`ErrorKind::Config`](crate::ErrorKind::Config) if the certificate is unusable.
    #[cfg(feature = "rustls-no-provider")]
    pub fn root_certificate(self, certificate: impl Into<Vec<u8>>) -> Result<Self, Error> {
        let mut address = Arc::unwrap_or_clone(self.address);
        address.tls.trust("the root certificate", &certificate.into())?;
        Ok(Self::to(address))
    }

    pub(super) fn at(location: &Location<'_>) -> Result<Self, Error> {
        // A value that is not UTF-8 must not count as unset, which could be the weaker setting.
        let variable = |name: &str| Some(std::env::var_os(name)?.to_string_lossy().into_owned());
        Address::parse(location, &variable).map(Self::to)
    }

    fn to(address: Address) -> Self {
        let address = Arc::new(address);
        let target = address.clone();
        let link = Link::new(move || {
            connect::to_primary(target.clone())
                .map_ok(|Primary { client, driver, table }| Session::start(client, driver, table))
        });
        Self { address, link: Arc::new(link) }
    }

    async fn call<T, F>(&self, key: &str, call: impl Fn(Session) -> F) -> Result<T, BoxError>
    where
        F: Future<Output = Result<T, BoxError>>,
    {
        check_key(key)?;
        retry_once(|| self.link.attempt(&call)).await.map_err(|cause| self.failure(cause))
    }

    fn failure(&self, cause: impl fmt::Display) -> BoxError {
        format!("PostgreSQL at {}: {cause}", self.hosts()).into()
    }

    fn hosts(&self) -> String {
        Host::list(self.address.servers.iter().map(|server| &server.host))
    }
}

impl Store for PostgresStore {
    async fn load(&self, key: &str) -> Result<Snapshot, BoxError> {
        self.call(key, |session| session.load(key.to_owned())).await
    }

    async fn swap(&self, key: &str, old: Option<&[u8]>, new: &[u8]) -> Result<bool, BoxError> {
        let swap = || Swap { key: key.to_owned(), old: old.map(Vec::from), new: new.to_vec() };
        self.call(key, |session| session.swap(swap())).await
    }

    fn __kind(&self) -> Kind {
        Kind::SelfTimed
    }

    /// On a connection of its own, because a failed probe leaves its connection unusable.
    async fn __probe(&self, _: RecordKey<'_>) -> Result<(), BoxError> {
        let probe = async {
            let primary = connect::to_primary(self.address.clone()).await?;
            within_reply_timeout(primary.table.probe(&primary.client)).await?
        };
        probe.await.map_err(|cause: BoxError| self.failure(cause))
    }
}

impl fmt::Debug for PostgresStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PostgresStore")
            .field("hosts", &self.hosts())
            .field("table", &format_args!("{}", self.address.table))
            .finish_non_exhaustive()
    }
}
