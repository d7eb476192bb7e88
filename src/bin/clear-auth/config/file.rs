//! The config file's layout: defaults at the top, and a table for each workspace.
//!
//! This module merges the defaults into each workspace and resolves relative paths. The values
//! themselves are checked by the library when the workspace's manager is built.

use std::{collections::BTreeMap, path::Path};

use serde_json::{Map, Value};

use super::{
    DEFAULT_NAME, Files,
    definition::{Definition, FIELDS, Origin, tidy},
    syntax,
};
use crate::failure::Failure;

/// Enough for about 100,000 workspaces.
const MAX_SIZE: u64 = 16 * 1024 * 1024;
const MAX_NAME_LENGTH: usize = 64;
const NAME_RULE: &str = "use up to 64 letters, digits, spaces and the signs - _ . , & ' ( )";

const KEY_FILES: &str = "key_files";
const FILE_FIELDS: [&str; 3] = ["client_secret_file", "access_token_file", "ca_file"];
/// A workspace that sets either field of a pair overrides the defaults of both.
const ALTERNATIVES: [[&str; 2]; 2] =
    [["client_secret", "client_secret_file"], ["access_token", "access_token_file"]];

type Table = Map<String, Value>;

pub(super) fn read(path: &Path, files: &mut Files) -> Result<Vec<Definition>, Failure> {
    let unreadable = |error| Failure::usage(format!("the config file cannot be read: {error}"));
    let mut defaults = syntax::parse(&files.read(path, MAX_SIZE).map_err(unreadable)?)?;
    // Links are not resolved: on a Kubernetes volume, the real folder changes with each update.
    let path = std::path::absolute(path).map_err(unreadable)?;
    let folder = path.parent().unwrap_or(&path);

    let workspaces = defaults.remove("workspaces");
    check_field_names(&defaults).map_err(|problem| {
        Failure::usage(format!("the top of the config file has {problem}, or [workspaces.NAME]"))
    })?;
    let has_credential = ALTERNATIVES.as_flattened().iter().any(|it| defaults.contains_key(*it));
    let workspaces = match workspaces {
        Some(Value::Object(workspaces)) if !workspaces.is_empty() => workspaces,
        None if has_credential => Table::from_iter([(DEFAULT_NAME.into(), Table::new().into())]),
        _ => {
            let problem = "the config file has no workspace; start each with [workspaces.NAME]";
            return Err(Failure::usage(problem));
        }
    };
    workspaces.into_iter().map(|(name, own)| definition(name, own, &defaults, folder)).collect()
}

fn definition(
    name: String,
    own: Value,
    defaults: &Table,
    folder: &Path,
) -> Result<Definition, Failure> {
    if !is_name(&name) {
        return Err(Failure::usage(format!("a workspace has an unusable name; {NAME_RULE}")));
    }
    let fail = |problem: String| Failure::usage(format!("workspace `{name}`: {problem}"));
    let Value::Object(own) = own else {
        return Err(fail("it must be a table that starts with [workspaces.NAME]".to_owned()));
    };
    check_field_names(&own).map_err(|problem| fail(format!("it has {problem}")))?;
    check_inheritance(&own, defaults).map_err(fail)?;

    let mut fields = defaults.clone();
    for pair in ALTERNATIVES.iter().filter(|pair| pair.iter().any(|it| own.contains_key(*it))) {
        fields.retain(|field, _| !pair.contains(&field.as_str()));
    }
    fields.extend(own);
    let key_files = key_files(fields.remove(KEY_FILES), folder).map_err(fail)?;
    for (field, value) in &mut fields {
        let is_credential = ALTERNATIVES.as_flattened().contains(&field.as_str());
        if is_credential && !value.is_string() {
            return Err(fail(format!("{field} must be text; put it in quotes")));
        }
        let Some(text) = value.as_str().and_then(tidy) else { continue };
        if FILE_FIELDS.contains(&field.as_str()) || (field == "token_store" && is_folder(text)) {
            *value = resolve(text, folder).map_err(fail)?.into();
        }
    }
    Ok(Definition { name, origin: Origin::File, fields, key_files, key: None })
}

/// A file for one company has its credentials at the top. When a second company's table is added
/// below them, they would become that company's defaults, and the first company's programs would
/// call Clear as the second.
fn check_inheritance(own: &Table, top: &Table) -> Result<(), String> {
    let Some(own_field) = ALTERNATIVES.as_flattened().iter().find(|field| is_set(own, field))
    else {
        return Ok(());
    };
    let groups = ALTERNATIVES.iter().map(|pair| &pair[..]).chain([&[KEY_FILES][..]]);
    let set_at_top =
        |group: &[&'static str]| group.iter().copied().find(|field| is_set(top, field));
    let is_inherited = |group: &&[&str]| !group.iter().any(|field| own.contains_key(*field));
    let taken: Vec<_> = groups.clone().filter(is_inherited).filter_map(set_at_top).collect();
    if taken.is_empty() {
        return Ok(());
    }
    Err(format!(
        "it has its own {own_field}, so it must not take {} from the top of the file, where they may \
         be another company's; move {} from the top to the [workspaces.NAME] that they belong to",
        taken.join(" and "),
        groups.filter_map(set_at_top).collect::<Vec<_>>().join(" and "),
    ))
}

/// Empty text and an empty table count as unset.
fn is_set(table: &Table, field: &str) -> bool {
    match table.get(field) {
        None => false,
        Some(Value::String(text)) => tidy(text).is_some(),
        Some(Value::Object(entries)) => !entries.is_empty(),
        Some(_) => true,
    }
}

fn key_files(value: Option<Value>, folder: &Path) -> Result<BTreeMap<String, String>, String> {
    let table = match value {
        None => Table::new(),
        Some(Value::Object(table)) => table,
        Some(_) => return Err(format!("{KEY_FILES} must be a table, as in {{ erp = \"FILE\" }}")),
    };
    let entry = |(name, path): (String, Value)| {
        if !is_name(&name) {
            return Err(format!("{KEY_FILES} has an unusable name; {NAME_RULE}"));
        }
        // Names are logged, so a key that was pasted where its name belongs must not pass for one.
        if name.split(|c: char| !c.is_ascii_hexdigit()).any(|digits| digits.len() >= 32) {
            return Err(format!(
                "{KEY_FILES} has a name that looks like a key; write NAME = \"FILE\""
            ));
        }
        match path.as_str().and_then(tidy) {
            Some(path) => Ok((name, resolve(path, folder)?)),
            None => Err(format!("{KEY_FILES}.{name} must be a file's path, in quotes")),
        }
    };
    table.into_iter().map(entry).collect()
}

/// An unknown field is never ignored. With a misspelt `token_store`, the gateway would keep a
/// token of its own and revoke everyone else's.
fn check_field_names(table: &Table) -> Result<(), String> {
    let Some(unknown) = table.keys().find(|it| !is_field(it)) else { return Ok(()) };
    // Anything else may be a pasted secret, which TOML reads as a field if it ends with `=`.
    let is_a_word =
        unknown.len() <= 24 && unknown.chars().all(|c| c.is_ascii_alphabetic() || "_-".contains(c));
    let shown = if is_a_word { format!(" `{unknown}`") } else { String::new() };
    Err(format!("an unknown field{shown}; use {}, {KEY_FILES}", FIELDS.join(", ")))
}

pub(super) fn is_field(text: &str) -> bool {
    FIELDS.contains(&text) || text == KEY_FILES
}

/// Names appear in errors, log lines and metric labels. So they may not hold anything that needs
/// escaping there, nor the `/`, `+`, `=` and `@` of a secret.
pub(super) fn is_name(text: &str) -> bool {
    let is_allowed = |c: char| match c.is_ascii() {
        true => c.is_ascii_alphanumeric() || " -_.,&'()".contains(c),
        false => !c.is_control() && !c.is_whitespace(),
    };
    (1..=MAX_NAME_LENGTH).contains(&text.chars().count())
        && text.trim() == text
        && text.chars().all(is_allowed)
}

/// A mistake such as `cache:6379` must reach the library as it was written. Joined to the file's
/// folder, it would pass for a folder.
fn is_folder(store: &str) -> bool {
    !store.contains("://") && clear_auth::store::open(store).is_ok()
}

fn resolve(path: &str, folder: &Path) -> Result<String, String> {
    if path == "~" || path.starts_with("~/") || path.starts_with("~\\") {
        return Ok(path.to_owned());
    }
    let path = folder.join(path).into_os_string().into_string();
    path.map_err(|_| "the config file's folder has a name that is not UTF-8".to_owned())
}
