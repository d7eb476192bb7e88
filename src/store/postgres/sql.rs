//! The statements that read and write records.
//!
//! Each call is one simple query, and so one transaction that leaves nothing behind in the session.
//! That is what a pooler needs. Such a query takes no parameters, so everything goes into its text:
//! keys are checked to be letters and digits, names are quoted, and values are in hex.

use std::{
    collections::{HashMap, HashSet},
    fmt,
    time::{Duration, UNIX_EPOCH},
};

use tokio_postgres::{Client, SimpleQueryMessage, SimpleQueryRow, error::SqlState};
use tower::BoxError;

use crate::{
    error,
    store::{Snapshot, probe::PROBE_KEY},
};

pub(super) const COLUMNS: &str = "(key text PRIMARY KEY, value bytea NOT NULL)";

/// Starts every query, and lasts for its transaction.
///
/// - Under a stricter default isolation, a lost swap would be an error.
/// - The server does not notice a client that has given up on a lock, so without a limit each retry
///   would leave a backend behind. The limit is just inside ours for a reply, because the lock may
///   only be another replica's slow commit.
/// - Behind a pooler, the session has whatever its last client set. `DEFAULT` is the value that the
///   session had at login, with the role's and the database's own settings.
const PREAMBLE: &str = "SET TRANSACTION ISOLATION LEVEL READ COMMITTED; \
    SET LOCAL lock_timeout = 4500; \
    SET LOCAL SESSION AUTHORIZATION DEFAULT; SET LOCAL role TO DEFAULT; \
    SET LOCAL search_path TO DEFAULT; SET LOCAL statement_timeout TO DEFAULT; \
    SET LOCAL synchronous_commit TO DEFAULT";

/// `on` for a standby, and for an old primary that has been made read-only.
pub(super) const READ_ONLY: &str = "current_setting('transaction_read_only')";

pub(super) struct Swap {
    pub key: String,
    pub old: Option<Vec<u8>>,
    pub new: Vec<u8>,
}

/// A table's name as SQL needs it, in quotes.
#[derive(Clone)]
pub(super) struct Table(String);

impl Table {
    pub fn new(schema: Option<&str>, name: &str) -> Self {
        let quote = |name: &str| format!("\"{}\"", name.replace('"', "\"\""));
        Self(Vec::from_iter(schema.into_iter().chain([name]).map(quote)).join("."))
    }

    /// Behind a pooler any query may reach a standby, so each one checks.
    pub async fn load(&self, client: &Client, keys: &[String]) -> Result<Vec<Snapshot>, BoxError> {
        let sql = format!(
            "SELECT {READ_ONLY}, (extract(epoch FROM clock_timestamp()) * 1000000)::bigint; \
             SELECT key, encode(value, 'hex') FROM {self} WHERE key IN ('{}')",
            keys.join("','"),
        );
        let rows = self.query(client, &sql).await?;
        let since_epoch = Duration::from_micros(column(on_primary(rows.first())?, 1)?.parse()?);
        let time = UNIX_EPOCH.checked_add(since_epoch).ok_or("its clock is out of range")?;
        let values = rows.iter().skip(1).map(|row| Ok((column(row, 0)?, column(row, 1)?)));
        let values: HashMap<_, _> = values.collect::<Result<_, BoxError>>()?;
        let snapshot = |key: &String| {
            let value = values.get(key.as_str()).map(|text| from_hex(text)).transpose()?;
            Ok(Snapshot::new(value).with_time(time))
        };
        keys.iter().map(snapshot).collect()
    }

    /// Says which swaps won. No two of them may have the same key.
    ///
    /// - The `SELECT` leaves out the swaps that have lost already. They would otherwise lock their
    ///   rows, and hold up other writers for as long as a commit takes.
    /// - `ON CONFLICT` compares again once it has the row's lock, which makes the swap atomic.
    /// - Rows are locked in the order of their keys, so two processes cannot deadlock.
    /// - If a reply is lost, the statement is sent again. Finding the new value then counts as
    ///   success, which is safe because values never repeat.
    pub async fn swap(&self, client: &Client, swaps: &[Swap]) -> Result<Vec<bool>, BoxError> {
        let row = |Swap { key, old, new }: &Swap| {
            let old = old.as_deref().map_or("NULL::bytea".into(), literal);
            format!("('{key}', {old}, {})", literal(new))
        };
        let sql = format!(
            "WITH swaps (key, expected, value) AS (VALUES {}) \
             INSERT INTO {self} AS stored (key, value) \
             SELECT key, value FROM swaps WHERE coalesce(( \
             SELECT (found.value IN (swaps.expected, swaps.value)) IS TRUE \
             FROM {self} AS found WHERE found.key = swaps.key), expected IS NULL) \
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

    /// Inserts and updates a row, and takes that back. If it fails, the connection is left in a
    /// transaction and must be closed.
    ///
    /// It rolls back to a savepoint and then commits, because only a commit waits for a synchronous
    /// standby. A server whose standby is gone must fail here, as it would fail a swap.
    pub async fn probe(&self, client: &Client) -> Result<(), BoxError> {
        let write = format!(
            "INSERT INTO {self} (key, value) VALUES ('{PROBE_KEY}', {}) \
             ON CONFLICT (key) DO UPDATE SET value = excluded.value RETURNING key",
            literal(&[0; 1024]),
        );
        let sql = format!("BEGIN; SAVEPOINT probe; {write}; {write}; ROLLBACK TO probe; COMMIT");
        if self.query(client, &sql).await?.len() != 2 {
            return Err(format!("a trigger or rule on {self} drops what is written").into());
        }
        Ok(())
    }

    async fn query(&self, client: &Client, sql: &str) -> Result<Vec<SimpleQueryRow>, BoxError> {
        query(client, sql).await.map_err(|error| {
            let advice = match error.code() {
                Some(&SqlState::INSUFFICIENT_PRIVILEGE) => {
                    format!("have an admin run {}", self.grant())
                }
                Some(&SqlState::LOCK_NOT_AVAILABLE) => format!("another session has {self} locked"),
                // Class 42 is the server's answer to a statement that does not fit the table.
                Some(code) if code.code().starts_with("42") => {
                    format!("{self} must have the columns {COLUMNS}")
                }
                _ => return describe(&error).into(),
            };
            format!("{}; {advice}", describe(&error)).into()
        })
    }

    pub fn grant(&self) -> String {
        format!(
            "`GRANT SELECT, INSERT, UPDATE ON {self} TO` this role, which must also have USAGE on the schema"
        )
    }
}

/// Runs `sql` after the [`PREAMBLE`], and gives the rows of all its statements.
pub(super) async fn query(
    client: &Client,
    sql: &str,
) -> Result<Vec<SimpleQueryRow>, tokio_postgres::Error> {
    let messages = client.simple_query(&format!("{PREAMBLE}; {sql}")).await?;
    let row = |message| if let SimpleQueryMessage::Row(row) = message { Some(row) } else { None };
    Ok(messages.into_iter().filter_map(row).collect())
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

/// Passes on a row whose first column is [`READ_ONLY`], unless that column is `on`.
pub(super) fn on_primary(row: Option<&SimpleQueryRow>) -> Result<&SimpleQueryRow, BoxError> {
    let row = row.ok_or("it sent no row")?;
    if column(row, 0)? != "off" {
        return Err("it is a standby or read-only, and may be behind; name the primary".into());
    }
    Ok(row)
}

pub(super) fn column(row: &SimpleQueryRow, index: usize) -> Result<&str, BoxError> {
    Ok(row.try_get(index)?.ok_or("it sent a NULL")?)
}

pub(super) fn literal(bytes: &[u8]) -> String {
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
