//! Tells the operator what a reload changed, and warns once of each risky setting.

use std::sync::Arc;

use crate::serve::workspaces::{KeyTable, Workspace};

/// At the start `old` is empty, and only the warnings are logged.
pub fn log(old: &KeyTable, new: &KeyTable) {
    for (name, workspace) in &new.workspaces {
        let before = old.workspaces.get(name);
        match before {
            Some(before) => log_changes(before, workspace),
            None if old.workspaces.is_empty() => {}
            None => tracing::info!("workspace `{name}`: added"),
        }
        warn_of_new_risks(before.map(|it| &**it), workspace);
    }
    for name in old.workspaces.keys().filter(|name| !new.workspaces.contains_key(*name)) {
        tracing::info!("workspace `{name}`: removed");
    }
}

fn log_changes(before: &Workspace, after: &Workspace) {
    let (old, new) = (&before.current, &after.current);
    let log = |change: &str| tracing::info!("{}", new.session.definition.about(change));
    if before.has_finished_handover() {
        log("the new secret or URL has a token, and the old credentials no longer work");
    }
    if old.session.account != new.session.account {
        log(match after.outgoing() {
            Some(_) => {
                "the secret or its URL changed; the old credentials work until it has a token"
            }
            None => "the secret or its URL changed",
        });
    } else if !Arc::ptr_eq(&old.session, &new.session) {
        log("the settings changed");
    }
    let (old_keys, new_keys) = (&old.credentials.keys, &new.credentials.keys);
    for key in new_keys.iter().filter(|key| !key.is_derived && !old_keys.contains(key)) {
        log(&format!("the key `{}` was added or changed", key.name));
    }
    for key in old_keys.iter().filter(|key| new_keys.iter().all(|it| it.name != key.name)) {
        log(&format!("the key `{}` was removed", key.name));
    }
}

fn warn_of_new_risks(before: Option<&Workspace>, after: &Workspace) {
    let definition = &after.current.session.definition;
    let has_no_store =
        |it: &Workspace| definition.has_secret() && !it.current.session.tokens.has_shared_store();
    if has_no_store(after) && !before.is_some_and(has_no_store) {
        let risk = format!(
            "{} is not set: this gateway must be the secret's only user, and each restart costs a \
             token and forgets the quota that was spent",
            definition.label("token_store"),
        );
        tracing::warn!("{}", definition.about(risk));
    }
    let is_new = |key: &&_| before.is_none_or(|it| !it.current.credentials.keys.contains(key));
    let new_keys = after.current.credentials.keys.iter().filter(is_new);
    for weakness in new_keys.filter_map(|key| key.weakness(definition)) {
        tracing::warn!("{}", definition.about(weakness));
    }
}
