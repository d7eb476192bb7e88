//! The one workspace that the `CLEAR_` variables define.

use super::{
    definition::{Definition, Origin, variable_for},
    fields::SETTINGS,
    text::{DEFAULT_NAME, tidy},
};

const KEY: &str = "CLEAR_GATEWAY_KEY";
const KEY_FILE: &str = "CLEAR_GATEWAY_KEY_FILE";

pub(super) fn definition() -> Definition {
    let field = |field: &str| Some((field.to_owned(), text(&variable_for(field))?.into()));
    Definition {
        fields: SETTINGS.into_iter().filter_map(field).collect(),
        key_files: text(KEY_FILE).map(|path| (DEFAULT_NAME.to_owned(), path)).into_iter().collect(),
        key: text(KEY),
        ..Definition::new(DEFAULT_NAME.to_owned(), Origin::Variables)
    }
}

/// The variables that are set, and that a config file would override.
pub fn in_use() -> Vec<String> {
    let names = SETTINGS.map(variable_for).into_iter().chain([KEY, KEY_FILE].map(str::to_owned));
    names.filter(|name| text(name).is_some()).collect()
}

/// A variable without its padding and quotes. An empty one counts as unset.
pub fn text(name: &str) -> Option<String> {
    tidy(&std::env::var_os(name)?.to_string_lossy()).map(str::to_owned)
}
