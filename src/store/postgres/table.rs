//! Which table the store uses: the name that was asked for, and finding or creating that table.
//!
//! Using another table than the rest of the fleet means requesting a token that revokes theirs. So
//! the table is looked up in the catalog once for each connection, and every later statement names
//! its schema. In order of preference, the table is:
//!
//! 1. in the schema that the URL names, if it names one;
//! 2. in the first schema of the role's default `search_path` that has it;
//! 3. the oldest table of that name that the role can write, in any schema;
//! 4. created, in the first schema of that `search_path`.
//!
//! The session's current `search_path` plays no part. Behind a pooler, another client may have set it.

use std::fmt;

use tokio_postgres::{Client, SimpleQueryRow};
use tower::BoxError;

use super::sql::{self, COLUMNS, READ_ONLY, Table, column, describe, literal, on_primary};
use crate::store::remote::within_reply_timeout;

/// PostgreSQL cuts a longer name short.
const LONGEST_NAME: usize = 63;

/// The table as a URL or [`PostgresStore::table`](super::PostgresStore::table) asks for it.
#[derive(Clone)]
pub(super) struct TableName {
    /// The schemas in which to look, in order, or none to search. A missing table goes in the last
    /// of them that exists.
    schemas: Vec<String>,
    name: String,
}

/// What one schema has to offer.
struct Candidate {
    schema: String,
    has_table: bool,
    /// The table was found only by the search of all schemas.
    is_off_path: bool,
}

impl TableName {
    pub const DEFAULT: &str = "clear_auth_tokens";

    /// Reads `name` or `schema.name`, in which case does not matter, as in SQL.
    pub fn new(text: &str) -> Result<Self, &'static str> {
        let mut parts: Vec<String> = text.split('.').map(str::to_ascii_lowercase).collect();
        match parts.pop() {
            Some(name) if parts.len() <= 1 && text.split('.').all(needs_no_quotes) => {
                Ok(Self { schemas: parts, name })
            }
            _ => Err("must be name or schema.name, each up to 63 letters, digits and underscores"),
        }
    }

    /// Puts the table in `schema`, spelt exactly so, unless its name gave a schema already.
    pub fn in_schema(mut self, schema: &str) -> Result<Self, &'static str> {
        if self.schemas.is_empty() {
            if schema.is_empty() || schema.len() > LONGEST_NAME || schema.contains('\0') {
                return Err("must be a name of up to 63 bytes");
            }
            // Earlier releases read `MyApp` as `myapp`. A table that they made there must stay in use.
            let lower_case = schema.to_ascii_lowercase();
            if needs_no_quotes(schema) && lower_case != schema {
                self.schemas.push(lower_case);
            }
            self.schemas.push(schema.to_owned());
        }
        Ok(self)
    }

    /// Gives the table, or else the name under which to create it. Fails on a standby.
    pub async fn find(&self, client: &Client) -> Result<Result<Table, Missing>, BoxError> {
        let rows = within_reply_timeout(sql::query(client, &self.lookup())).await?;
        self.choose(&rows.map_err(|error| describe(&error))?)
    }

    pub async fn create(&self, client: &Client, missing: Missing) -> Result<Table, BoxError> {
        let Missing(table) = missing;
        let sql = format!("CREATE TABLE IF NOT EXISTS {table} {COLUMNS}; {}", self.lookup());
        let error = match within_reply_timeout(sql::query(client, &sql)).await? {
            Ok(rows) => return self.choose(&rows)?.map_err(|_| "its new table is gone".into()),
            Err(error) => describe(&error),
        };
        // IF NOT EXISTS fails if another process creates the table at the same moment.
        self.find(client).await?.map_err(|_| {
            let grant = table.grant();
            format!(
                "the table is missing and cannot be created: {error}; have an admin run \
                 `CREATE TABLE {table} {COLUMNS}` and {grant}"
            )
            .into()
        })
    }

    /// A row that says whether the server is read-only, then a [`Candidate`] a row, the best first.
    fn lookup(&self) -> String {
        let text =
            |name: &String| format!("convert_from({}, 'UTF8')::name", literal(name.as_bytes()));
        let (path, or_elsewhere) = match self.schemas.as_slice() {
            // A `search_path` in the URL's `options` is as deliberate as a schema, and ends the search.
            [] => (
                "current_schemas(false)".to_owned(),
                "OR (SELECT source FROM pg_settings WHERE name = 'search_path') <> 'client' \
                 AND has_schema_privilege(n.oid, 'USAGE') AND has_table_privilege(c.oid, 'SELECT') \
                 AND has_table_privilege(c.oid, 'INSERT') AND has_table_privilege(c.oid, 'UPDATE')",
            ),
            schemas => {
                (format!("ARRAY[{}]", Vec::from_iter(schemas.iter().map(text)).join(",")), "")
            }
        };
        format!(
            "SELECT {READ_ONLY}; \
             SELECT n.nspname, c.oid IS NOT NULL, place IS NULL \
             FROM pg_namespace n CROSS JOIN array_position({path}, n.nspname) place \
             LEFT JOIN pg_class c ON c.relnamespace = n.oid AND c.relname = '{}' \
             AND c.relkind IN ('r', 'p', 'v', 'f') AND c.relpersistence <> 't' \
             WHERE place IS NOT NULL {or_elsewhere} ORDER BY place, c.oid",
            self.name,
        )
    }

    fn choose(&self, rows: &[SimpleQueryRow]) -> Result<Result<Table, Missing>, BoxError> {
        on_primary(rows.first())?;
        let candidate = |row| -> Result<_, BoxError> {
            let (has_table, is_off_path) = (column(row, 1)? == "t", column(row, 2)? == "t");
            Ok(Candidate { schema: column(row, 0)?.to_owned(), has_table, is_off_path })
        };
        let candidates = rows.iter().skip(1).map(candidate).collect::<Result<Vec<_>, _>>()?;
        let mut with_table = candidates.iter().filter(|candidate| candidate.has_table);
        let Some(best) = with_table.next() else {
            let existing = candidates.last().filter(|_| !self.schemas.is_empty());
            let schema = existing.map(|table| &table.schema).or(self.schemas.last());
            return Ok(Err(Missing(Table::new(schema.map(String::as_str), &self.name))));
        };
        let table = Table::new(Some(&best.schema), &self.name);
        if best.is_off_path && with_table.next().is_some() {
            tracing::warn!(
                "several schemas have the token store's table, and none is in the role's \
                 search_path; using the oldest, {table}, so give `schema` in the URL if that is wrong"
            );
        }
        Ok(Ok(table))
    }
}

/// A table that does not exist yet.
pub(super) struct Missing(Table);

impl fmt::Display for TableName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Table::new(self.schemas.last().map(String::as_str), &self.name).fmt(f)
    }
}

fn needs_no_quotes(name: &str) -> bool {
    name.starts_with(|c: char| !c.is_ascii_digit())
        && name.len() <= LONGEST_NAME
        && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
}
