//! The config file's layout: defaults at the top, and a table for each workspace.
//!
//! This module merges the defaults into each workspace and resolves relative paths. The values
//! themselves are checked by the library when the workspace's manager is built.
//!
//! A mistake in a workspace's table is recorded in its [`Definition`], so that a running gateway can
//! still follow the tables of the others.

use std::{collections::BTreeMap, path::Path, sync::Arc};

use serde_json::Value;

use super::{
    definition::{Config, Definition, Mistake, Origin},
    fields::{self, ACCESS_TOKEN, IDENTITY, KEY_FILES, KEYS, PAIRS, SECRET, Table},
    files::Files,
    rights, syntax,
    text::{self, DEFAULT_NAME, NAME_RULE, PLACEHOLDER, tidy},
};
use crate::failure::Failure;

/// Enough for about 100,000 workspaces.
const MAX_SIZE: u64 = 16 * 1024 * 1024;

/// The ways to give a workspace a credential, each with the fields that override one another.
const CREDENTIALS: [&[&str]; 3] = [&SECRET, &ACCESS_TOKEN, &[KEY_FILES]];

pub(super) fn read(path: &Path, files: &mut Files) -> Result<Config, Failure> {
    let unreadable = |error| Failure::usage(format!("the config file cannot be read: {error}"));
    let mut top = syntax::parse(&files.read(path, MAX_SIZE).map_err(unreadable)?)?;
    // Links are not resolved: on a Kubernetes volume, the real folder changes with each update.
    let path = std::path::absolute(path).map_err(unreadable)?;
    let folder = path.parent().unwrap_or(&path).to_str().map(Arc::<str>::from);
    let folder = folder
        .ok_or_else(|| Failure::usage("the config file's folder has a name that is not UTF-8"))?;

    let tables = workspace_tables(&mut top)?;
    let warnings = unused_credentials(&top, &tables);
    let shared_rights = rights::parse(top.remove(KEYS).as_ref()).map_err(Failure::usage)?;
    let mut workspaces = Vec::with_capacity(tables.len());
    for (name, own) in tables {
        let mut workspace = merge(name, &own, &top, &folder);
        let mistake = check(&workspace, &own, &top).err();
        workspace.mistake = mistake.map(|problem| Mistake::Unreadable(workspace.about(problem)));
        if let Err(problem) = add_rights(&mut workspace, &own, &shared_rights) {
            workspace.mistake.get_or_insert(Mistake::Rights(workspace.about(problem)));
        }
        workspaces.push(workspace);
    }
    // The table may have been meant for a key of any workspace.
    let is_unused = |name: &&String| !workspaces.iter().any(|workspace| workspace.has_key(name));
    if let Some(name) = shared_rights.keys().find(is_unused) {
        for workspace in &mut workspaces {
            workspace.mistake.get_or_insert_with(|| Mistake::Rights(no_such_key(name)));
        }
    }
    Ok(Config { workspaces, warnings })
}

/// Takes the workspaces' tables out of the file, and leaves the defaults.
fn workspace_tables(top: &mut Table) -> Result<BTreeMap<String, Table>, Failure> {
    let workspaces = top.remove("workspaces");
    fields::check_names(top.keys(), &fields::WORKSPACE).map_err(|problem| {
        Failure::usage(format!("the top of the config file has {problem}, or [workspaces.NAME]"))
    })?;
    let named_table = |(name, table): (String, Value)| match table {
        _ if !text::is_name(&name) => {
            Err(Failure::usage(format!("a workspace has an unusable name; {NAME_RULE}")))
        }
        Value::Object(table) => Ok((name, table)),
        _ => Err(Failure::usage(format!(
            "workspace `{name}`: it must be a table that starts with [workspaces.NAME]"
        ))),
    };
    match workspaces {
        Some(Value::Object(tables)) if !tables.is_empty() => {
            tables.into_iter().map(named_table).collect()
        }
        None if has_any(top, &IDENTITY) => Ok([(DEFAULT_NAME.to_owned(), Table::new())].into()),
        _ => Err(Failure::usage(
            "the config file has no workspace; start each with [workspaces.NAME]",
        )),
    }
}

fn merge(name: String, own: &Table, top: &Table, folder: &Arc<str>) -> Definition {
    let mut workspace = Definition::new(name, Origin::File { folder: folder.clone() });
    let mut fields = top.clone();
    for pair in PAIRS.iter().filter(|pair| has_any(own, *pair)) {
        fields.retain(|field, _| !pair.contains(&field.as_str()));
    }
    fields.extend(own.clone());
    fields.remove(KEYS);
    if let Some(Value::Object(key_files)) = fields.remove(KEY_FILES) {
        let resolve =
            |(name, path): (String, Value)| Some((name, workspace.resolve(tidy(path.as_str()?)?)));
        workspace.key_files = key_files.into_iter().filter_map(resolve).collect();
    }
    for (field, value) in &mut fields {
        match value.as_str().and_then(tidy) {
            Some(path) if field.ends_with("_file") => *value = workspace.resolve(path).into(),
            Some(store) if field == "token_store" => *value = workspace.resolve_store(store).into(),
            _ => {}
        }
    }
    Definition { fields, ..workspace }
}

fn check(workspace: &Definition, own: &Table, top: &Table) -> Result<(), String> {
    fields::check_names(own.keys(), &fields::WORKSPACE)
        .map_err(|problem| format!("it has {problem}"))?;
    check_inheritance(own, top)?;
    let is_used = |field: &String| field == KEY_FILES || workspace.fields.contains_key(field);
    let inherited = top.iter().filter(|(field, _)| is_used(field) && !own.contains_key(*field));
    for (field, value) in own.iter().chain(inherited) {
        if has_placeholder(value) {
            return Err(format!("{field} {PLACEHOLDER}"));
        } else if field == KEY_FILES {
            check_key_files(workspace, value)?;
        } else if PAIRS.as_flattened().contains(&field.as_str()) && !value.is_string() {
            return Err(format!("{field} must be text; put it in quotes"));
        }
    }
    workspace.check_pairs()
}

/// A file for one company has its credentials at the top. When a second company's table is added
/// below them, they would become that company's defaults, and the first company's programs would
/// call Clear as the second.
fn check_inheritance(own: &Table, top: &Table) -> Result<(), String> {
    let Some(own_field) = first_set(own, &IDENTITY) else { return Ok(()) };
    let inherited = CREDENTIALS.into_iter().filter(|fields| !has_any(own, fields));
    let taken: Vec<_> = inherited.filter_map(|fields| first_set(top, fields)).collect();
    if taken.is_empty() {
        return Ok(());
    }
    let at_top: Vec<_> = CREDENTIALS.iter().filter_map(|fields| first_set(top, fields)).collect();
    Err(format!(
        "it has its own {own_field}, so it must not take {} from the top of the file, which may be \
         another company's; move {} from the top to the [workspaces.NAME] that they belong to",
        taken.join(" and "),
        at_top.join(" and "),
    ))
}

/// The top of a file that has grown may still hold the first company, which is then not served.
fn unused_credentials(top: &Table, tables: &BTreeMap<String, Table>) -> Vec<String> {
    let is_overridden = |fields: &&[&str]| tables.values().all(|own| has_any(own, fields));
    let unused = CREDENTIALS.into_iter().filter(is_overridden);
    let warning = |field| {
        format!(
            "{field} at the top of the config file is unused, since every workspace has its own; \
             if it is still wanted, move it to a [workspaces.NAME]"
        )
    };
    unused.filter_map(|fields| first_set(top, fields)).map(warning).collect()
}

fn check_key_files(workspace: &Definition, key_files: &Value) -> Result<(), String> {
    let key_files =
        key_files.as_object().ok_or(r#"key_files must be a table, as in { erp = "FILE" }"#)?;
    let mut names_by_path = BTreeMap::new();
    for name in key_files.keys() {
        text::check_key_name(name).map_err(|problem| format!("{KEY_FILES} {problem}"))?;
        let path = workspace.key_files.get(name);
        let path = path.ok_or(format!("{KEY_FILES}.{name} must be a file's path, in quotes"))?;
        if let Some(other) = names_by_path.insert(path, name) {
            return Err(format!(
                "{KEY_FILES}.{name} is the same as {KEY_FILES}.{other} of workspace `{}`, so \
                 removing one would not stop its program",
                workspace.name,
            ));
        }
    }
    Ok(())
}

/// A workspace's own table for a key replaces the shared one whole.
fn add_rights(
    workspace: &mut Definition,
    own: &Table,
    shared: &BTreeMap<String, rights::Rights>,
) -> Result<(), String> {
    let own = rights::parse(own.get(KEYS))?;
    if let Some(name) = own.keys().find(|name| !workspace.has_key(name)) {
        return Err(no_such_key(name));
    }
    let shared = shared.iter().filter(|(name, _)| workspace.has_key(name));
    workspace.rights =
        shared.map(|(name, rights)| (name.clone(), rights.clone())).chain(own).collect();
    Ok(())
}

fn no_such_key(name: &str) -> String {
    format!(
        "the table {KEYS}.{name} names no key in {KEY_FILES}, and a mistyped name would leave a key \
         unrestricted; correct the name or remove the table"
    )
}

fn has_placeholder(value: &Value) -> bool {
    match value {
        Value::String(value) => tidy(value).is_some_and(text::is_placeholder),
        Value::Array(items) => items.iter().any(has_placeholder),
        Value::Object(table) => table.values().any(has_placeholder),
        _ => false,
    }
}

fn has_any(table: &Table, fields: &[&str]) -> bool {
    fields.iter().any(|field| table.contains_key(*field))
}

/// Empty text and an empty table count as unset.
fn first_set<'a>(table: &Table, fields: &[&'a str]) -> Option<&'a str> {
    fields.iter().copied().find(|field| match table.get(*field) {
        None => false,
        Some(Value::String(text)) => tidy(text).is_some(),
        Some(Value::Object(entries)) => !entries.is_empty(),
        Some(_) => true,
    })
}
