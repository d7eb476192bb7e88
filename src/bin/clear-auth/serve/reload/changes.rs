//! Tells the operator what a reload changed, and warns once of each risky setting.

use std::{collections::BTreeSet, sync::Arc};

use crate::{
    config::Key,
    serve::workspaces::{KeyTable, Workspace},
};

/// At the start `old` is empty, and only the warnings are logged.
pub fn log(old: &KeyTable, new: &KeyTable) {
    for (name, workspace) in &new.workspaces {
        let before = old.workspaces.get(name);
        match before {
            Some(before) => log_changes(before, workspace),
            None if old.workspaces.is_empty() => {}
            None => tracing::info!("workspace `{name}`: added"),
        }
        warn_of_new_risks(before.map(Arc::as_ref), workspace);
        warn_of_moved_keys(old, workspace);
    }
    for name in old.workspaces.keys().filter(|name| !new.workspaces.contains_key(*name)) {
        tracing::info!("workspace `{name}`: removed");
    }
}

fn log_changes(before: &Workspace, after: &Workspace) {
    let (old, new) = (&before.current, &after.current);
    let log = |change: &str| tracing::info!("{}", new.definition.about(change));
    if !old.is_available() {
        if new.is_available() {
            log("it is served now");
        }
        return;
    }
    if before.has_finished_handover() {
        log("the new secret or URL has a token, and the old credentials no longer work");
    }
    if old.session.account != new.session.account {
        log(match after.outgoing() {
            Some(old) if old.credentials.default_key_is_replaced_in(&new.credentials) => {
                "the secret or its URL changed; until it has a token the old secret works, but \
                 neither the old nor the new `default` key does"
            }
            Some(_) => {
                "the secret or its URL changed; the old credentials work until it has a token"
            }
            None => "the secret or its URL changed",
        });
    } else if !Arc::ptr_eq(&old.session, &new.session) {
        log("the settings changed");
    }
    // A mistyped folder is simply created, so no trial can tell it from one that was meant.
    let [old_store, new_store] = [old, new].map(|side| side.session.definition.store_id());
    if old_store.is_some() && new_store.is_some() && old_store != new_store {
        let risk = "the token store changed; all who use this secret must now use the new one, or \
                    they will revoke each other's tokens";
        tracing::warn!("{}", new.definition.about(risk));
    }
    let (old_keys, new_keys) = (&old.credentials.keys, &new.credentials.keys);
    let names: BTreeSet<_> = old_keys.iter().chain(new_keys).map(|key| &key.name).collect();
    for name in names {
        let set_values = |keys: &[Key]| {
            Vec::from_iter(keys.iter().filter(|key| key.name == *name && !key.is_derived).cloned())
        };
        if new_keys.iter().all(|key| key.name != *name) {
            log(&format!("the key `{name}` was removed"));
        } else if set_values(old_keys) != set_values(new_keys) {
            log(&format!("the key `{name}` was added or changed"));
        } else if old.definition.rights_of(name) != new.definition.rights_of(name) {
            log(&format!("the rights of the key `{name}` changed"));
        }
    }
}

/// A table's header that is put in the wrong place takes the `key_files` beneath it to another company.
fn warn_of_moved_keys(old: &KeyTable, after: &Workspace) {
    for key in &after.current.credentials.keys {
        let Some(before) = old.for_key(key.value.as_bytes()) else { continue };
        let (before, name) = (&before.workspace, &key.name);
        let is_renamed = before.current.session.account == after.current.session.account;
        if before.name() != after.name() && !is_renamed {
            let (from, to) = (before.name(), after.name());
            tracing::warn!("the key `{name}` used to act for `{from}`, and now acts for `{to}`");
        }
    }
}

fn warn_of_new_risks(before: Option<&Workspace>, after: &Workspace) {
    let definition = &after.current.definition;
    let has_no_store = |Workspace { current, .. }: &Workspace| {
        current.is_available()
            && definition.has_secret()
            && !current.session.tokens.has_shared_store()
    };
    if has_no_store(after) && !before.is_some_and(has_no_store) {
        let risk = format!(
            "{} is not set: this gateway must be the secret's only user, and each restart costs a \
             token and forgets the quota that was spent",
            definition.label("token_store"),
        );
        tracing::warn!("{}", definition.about(risk));
    }
    let doubts = |workspace: &Workspace| workspace.current.credentials.doubts(definition);
    let known = before.map(doubts).unwrap_or_default();
    for doubt in doubts(after).into_iter().filter(|doubt| !known.contains(doubt)) {
        tracing::warn!("{}", definition.about(doubt));
    }
}
