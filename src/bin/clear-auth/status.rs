//! `status` for a whole config file: one row for each workspace.
//!
//! A workspace whose settings or store fail gets a row that says so, and does not hide the others.

use std::io::{self, Write};

use clear_auth::{Status, TokenManager};
use futures_util::{StreamExt, stream};
use serde_json::{Value, json};

use crate::{advice, config::Definition, failure::Failure, report};

const HEADINGS: [&str; 6] =
    ["workspace", "state", "expires at", "quota used", "quota left", "last error"];
/// The state of a workspace whose record could not be read.
const UNKNOWN: &str = "unknown";
/// Thousands of reads at once would queue until their time limits ran out.
pub const AT_ONCE: usize = 128;

type Row<'a> = (&'a Definition, Result<Status, Failure>);

pub async fn print_all(
    managers: Vec<(&Definition, Result<TokenManager, Failure>)>,
    json: bool,
) -> Result<(), Failure> {
    let read = async |tokens: Result<TokenManager, Failure>| Ok(tokens?.stored_status().await?);
    let rows = managers.into_iter().map(async |(name, tokens)| (name, read(tokens).await));
    let rows: Vec<Row<'_>> = stream::iter(rows).buffered(AT_ONCE).collect().await;

    let output =
        if json { rows.iter().map(to_json).collect::<Value>().to_string() } else { table(&rows) };
    writeln!(io::stdout(), "{}", advice::reword(&output))?;
    let failed = |(definition, status): Row<'_>| Some(definition.locate(status.err()?));
    rows.into_iter().find_map(failed).map_or(Ok(()), Err)
}

fn to_json((definition, status): &Row<'_>) -> Value {
    match status {
        Ok(status) => json!(status),
        Err(failure) => json!({
            "name": definition.name,
            "state": UNKNOWN,
            "last_error": { "message": failure.message },
        }),
    }
}

fn table(rows: &[Row<'_>]) -> String {
    let headings = HEADINGS.map(str::to_owned);
    let lines: Vec<_> = [headings].into_iter().chain(rows.iter().map(cells)).collect();
    let widths: [usize; HEADINGS.len()] = std::array::from_fn(|column| {
        lines.iter().map(|line| line[column].chars().count()).max().unwrap_or_default()
    });
    let line = |cells: &[String; HEADINGS.len()]| {
        let padded = cells.iter().zip(widths).map(|(cell, width)| format!("{cell:<width$}  "));
        padded.collect::<String>().trim_end().to_owned()
    };
    lines.iter().map(line).collect::<Vec<_>>().join("\n")
}

fn cells((definition, status): &Row<'_>) -> [String; HEADINGS.len()] {
    let name = definition.name.clone();
    match status {
        Ok(status) => [
            name,
            status.state().to_string(),
            report::time(status.expires_at()),
            status.quota_used().to_string(),
            status.quota_left().to_string(),
            report::last_error(status),
        ],
        Err(failure) => [&name, UNKNOWN, "-", "-", "-", &failure.message].map(str::to_owned),
    }
}
