//! From the config file's bytes to a table of values.
//!
//! The file may hold secrets, so an error says where the mistake is and never quotes the line, as
//! the TOML parser's own error would.

use serde_json::Value;
use toml::de::{DeTable, DeValue};

use super::{
    fields::{self, Table},
    text::{self, is_name},
};
use crate::failure::Failure;

pub(super) fn parse(bytes: &[u8]) -> Result<Table, Failure> {
    let text = decode(bytes).ok_or_else(|| {
        Failure::usage("the config file is neither UTF-8 nor UTF-16; save it again as UTF-8")
    })?;
    match DeTable::parse(&text) {
        Ok(parsed) => Ok(table(parsed.into_inner())),
        Err(error) => Err(Failure::usage(explain(&text, &error))),
    }
}

/// Bad bytes are refused and not replaced, because a changed path would name another store.
fn decode(bytes: &[u8]) -> Option<String> {
    let text = text::decode(bytes);
    if text.contains(char::REPLACEMENT_CHARACTER) && std::str::from_utf8(bytes).is_err() {
        return None;
    }
    let text = text.trim_end_matches(['\0', '\u{1A}']);
    Some(text.replace("\r\n", "\n").replace('\r', "\n"))
}

fn table(table: DeTable<'_>) -> Table {
    let entries = table.into_iter();
    entries.map(|(key, entry)| (key.into_inner().into_owned(), value(entry.into_inner()))).collect()
}

/// No field takes a boolean, a fraction or a date. Each becomes a boolean, which the checks of
/// the fields then refuse by the field's name.
fn value(parsed: DeValue<'_>) -> Value {
    match parsed {
        DeValue::String(text) => text.into(),
        DeValue::Integer(number) => {
            i64::from_str_radix(number.as_str(), number.radix()).map_or(false.into(), Into::into)
        }
        DeValue::Array(items) => items.into_iter().map(|item| value(item.into_inner())).collect(),
        DeValue::Table(entries) => table(entries).into(),
        DeValue::Boolean(_) | DeValue::Float(_) | DeValue::Datetime(_) => false.into(),
    }
}

/// Names the line, and the workspace and the field as far as the text around it shows them.
fn explain(text: &str, error: &toml::de::Error) -> String {
    let offset = error.span().map_or(0, |span| span.start);
    let number = text.bytes().take(offset).filter(|&byte| byte == b'\n').count() + 1;
    let lines: Vec<&str> = text.split('\n').take(number).map(str::trim).collect();
    let line = lines.last().copied().unwrap_or_default();

    let mut place = format!("line {number}");
    let header = lines.iter().rfind(|line| line.starts_with('['));
    if let Some(name) = header.and_then(|header| workspace_in(header)) {
        place += &format!(", workspace `{name}`");
    }
    if let Some(field) = line
        .split(['=', ':', '.', ' ', '\t'])
        .next()
        .filter(|word| fields::WORKSPACE.contains(word))
    {
        place += &format!(", field {field}");
    }
    let advice = if line.contains('\\') {
        "; put a path with backslashes in single quotes"
    } else if line.starts_with("```") {
        "; remove the lines with ``` that were copied along with it"
    } else if line.contains(['“', '”', '‘', '’', '\u{A0}']) {
        "; retype the line's curly quotes or no-break spaces as plain ones"
    } else {
        ""
    };
    // The parser's message is fixed text, which holds nothing from the file.
    format!("the config file is not valid TOML at {place}: {}{advice}", error.message())
}

/// The name in a header such as `[workspaces.pune]`.
fn workspace_in(header: &str) -> Option<String> {
    let header = table(DeTable::parse(header).ok()?.into_inner());
    header.get("workspaces")?.as_object()?.keys().next().filter(|name| is_name(name)).cloned()
}
