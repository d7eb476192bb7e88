//! The table, and the statements on it.
//!
//! Each call is one simple query, and so one transaction that leaves nothing behind in the session.
//! That is what a pooler needs. Such a query takes no parameters, so only letters and digits are
//! put in its text: keys and names are checked, and values are in hex.

use std::{
    collections::{HashMap, HashSet},
    fmt,
    time::{Duration, UNIX_EPOCH},
};

use tokio_postgres::{Client, SimpleQueryMessage, SimpleQueryRow, error::SqlState};
use tower::BoxError;

use crate::{error, store::Snapshot};

const COLUMNS: &str = "(key text PRIMARY KEY, value bytea NOT NULL)";

/// Under a stricter default isolation, a lost swap would be an error. And the server does not notice
/// a client that has given up on a lock, so without a limit each retry would leave a backend behind.
const PREAMBLE: &str =
    "SET TRANSACTION ISOLATION LEVEL READ COMMITTED; SET LOCAL lock_timeout = 1000";

/// On for a standby, and for an old primary that has been fenced off.
const READ_ONLY: &str = "current_setting('transaction_read_only')";

pub(super) struct Swap {
    pub key: String,
    pub old: Option<Vec<u8>>,
    pub new: Vec<u8>,
}

/// A name in quotes, in case it is a keyword.
#[derive(Clone)]
pub(super) struct Table(String);

impl Table {
    pub const DEFAULT: &str = "clear_auth_tokens";

    pub fn new(name: &str) -> Result<Self, &'static str> {
        let is_plain = |part: &str| {
            part.starts_with(|c: char| !c.is_ascii_digit())
                && part.len() <= 63
                && part.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
        };
        if name.split('.').count() > 2 || !name.split('.').all(is_plain) {
            return Err(
                "must be name or schema.name, each up to 63 letters, digits and underscores",
            );
        }
        Ok(Self(format!("\"{}\"", name.to_ascii_lowercase().replace('.', "\".\""))))
    }

    /// Says whether the table exists, and fails on a server that takes no writes.
    pub async fn check(&self, client: &Client) -> Result<bool, BoxError> {
        let sql = format!("SELECT {READ_ONLY}, to_regclass('{self}') IS NOT NULL");
        Ok(on_primary(self.query(client, &sql).await?.first())? == "t")
    }

    pub async fn create(&self, client: &Client) -> Result<(), BoxError> {
        let sql = format!("{PREAMBLE}; CREATE TABLE IF NOT EXISTS {self} {COLUMNS}");
        match client.batch_execute(&sql).await {
            Ok(()) => Ok(()),
            // IF NOT EXISTS does not cover a rival that has yet to commit.
            Err(_) if self.check(client).await? => Ok(()),
            Err(error) => Err(format!(
                "the table is missing and cannot be created: {}; have an admin run \
                 `CREATE TABLE {self} {COLUMNS}` and {}",
                describe(&error),
                self.grant(),
            )
            .into()),
        }
    }

    /// Behind a pooler any query may reach a standby, so each one checks.
    pub async fn load(&self, client: &Client, keys: &[String]) -> Result<Vec<Snapshot>, BoxError> {
        let sql = format!(
            "SELECT {READ_ONLY}, (extract(epoch FROM clock_timestamp()) * 1000000)::bigint; \
             SELECT key, encode(value, 'hex') FROM {self} WHERE key IN ('{}')",
            keys.join("','"),
        );
        let rows = self.query(client, &sql).await?;
        let since_epoch = Duration::from_micros(on_primary(rows.first())?.parse()?);
        let time = UNIX_EPOCH.checked_add(since_epoch).ok_or("its clock is out of range")?;
        let values = rows.iter().skip(1).map(|row| Ok((column(row, 0)?, column(row, 1)?)));
        let values: HashMap<_, _> = values.collect::<Result<_, BoxError>>()?;
        let snapshot = |key: &String| {
            let value = values.get(key.as_str()).map(|text| from_hex(text)).transpose()?;
            Ok(Snapshot::new(value).with_time(time))
        };
        keys.iter().map(snapshot).collect()
    }

    /// Says which swaps won. No two may have one key.
    ///
    /// Rows are locked in the order of their keys, so two processes cannot deadlock. Finding the new
    /// value counts as success, which makes the statement safe to send twice.
    pub async fn swap(&self, client: &Client, swaps: &[Swap]) -> Result<Vec<bool>, BoxError> {
        let row = |Swap { key, old, new }: &Swap| {
            let old = old.as_deref().map_or("NULL::bytea".into(), literal);
            format!("('{key}', {old}, {})", literal(new))
        };
        let sql = format!(
            "WITH swaps (key, expected, value) AS (VALUES {}) \
             INSERT INTO {self} AS stored (key, value) \
             SELECT key, value FROM swaps \
             WHERE expected IS NULL OR (SELECT true FROM {self} AS found WHERE found.key = swaps.key) \
             ORDER BY key \
             ON CONFLICT (key) DO UPDATE SET value = excluded.value \
             WHERE stored.value = excluded.value \
             OR stored.value = (SELECT expected FROM swaps WHERE swaps.key = excluded.key) \
             RETURNING key",
            swaps.iter().map(row).collect::<Vec<_>>().join(","),
        );
        let rows = self.query(client, &sql).await?;
        let won: HashSet<_> = rows.iter().map(|row| column(row, 0)).collect::<Result<_, _>>()?;
        Ok(swaps.iter().map(|swap| won.contains(swap.key.as_str())).collect())
    }

    async fn query(&self, client: &Client, sql: &str) -> Result<Vec<SimpleQueryRow>, BoxError> {
        let messages =
            client.simple_query(&format!("{PREAMBLE}; {sql}")).await.map_err(|error| {
                let advice = match error.code() {
                    Some(&SqlState::INSUFFICIENT_PRIVILEGE) => {
                        format!("have an admin run {}", self.grant())
                    }
                    Some(&SqlState::LOCK_NOT_AVAILABLE) => {
                        format!("another session has {self} locked")
                    }
                    Some(code) if code.code().starts_with("42") => {
                        format!("{self} must have the columns {COLUMNS}")
                    }
                    _ => return describe(&error),
                };
                format!("{}; {advice}", describe(&error))
            })?;
        let row =
            |message| if let SimpleQueryMessage::Row(row) = message { Some(row) } else { None };
        Ok(messages.into_iter().filter_map(row).collect())
    }

    fn grant(&self) -> String {
        format!(
            "`GRANT SELECT, INSERT, UPDATE ON {self} TO` this role, which must also have USAGE on the schema"
        )
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// On one line, and without the server's details, which may quote a row.
pub(super) fn describe(error: &tokio_postgres::Error) -> String {
    error.as_db_error().map_or_else(|| error::flatten(error), |error| error.message().to_owned())
}

/// The second column of a row whose first is [`READ_ONLY`].
fn on_primary(row: Option<&SimpleQueryRow>) -> Result<&str, BoxError> {
    let row = row.ok_or("it sent no row")?;
    if column(row, 0)? != "off" {
        return Err("it is a standby or read-only, and may be behind; name the primary".into());
    }
    column(row, 1)
}

fn column(row: &SimpleQueryRow, index: usize) -> Result<&str, BoxError> {
    Ok(row.try_get(index)?.ok_or("it sent a NULL")?)
}

fn literal(bytes: &[u8]) -> String {
    let mut text = String::from("decode('");
    for byte in bytes {
        text.extend(
            [byte >> 4, byte & 15].map(|half| char::from(b"0123456789abcdef"[usize::from(half)])),
        );
    }
    text + "', 'hex')"
}

fn from_hex(text: &str) -> Result<Vec<u8>, BoxError> {
    let byte = |at| u8::from_str_radix(text.get(at..at + 2)?, 16).ok();
    Ok((0..text.len()).step_by(2).map(byte).collect::<Option<_>>().ok_or("it sent bad hex")?)
}
