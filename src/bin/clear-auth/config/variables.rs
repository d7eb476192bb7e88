//! The one workspace that the `CLEAR_` variables define.

use super::{
    DEFAULT_NAME,
    definition::{Definition, FIELDS, Origin, tidy},
};

pub(super) fn definition() -> Definition {
    let field = |field: &str| Some((field.to_owned(), text(&name_of(field))?.into()));
    Definition {
        name: DEFAULT_NAME.to_owned(),
        origin: Origin::Variables,
        fields: FIELDS.into_iter().filter_map(field).collect(),
        key_files: text("CLEAR_GATEWAY_KEY_FILE")
            .map(|path| (DEFAULT_NAME.to_owned(), path))
            .into_iter()
            .collect(),
        key: text("CLEAR_GATEWAY_KEY"),
    }
}

/// The variable that stands for a field of the config file.
pub(super) fn name_of(field: &str) -> String {
    format!("CLEAR_{}", field.to_ascii_uppercase())
}

/// The variables that are set, and that a config file would override.
pub fn in_use() -> Vec<String> {
    let fields = FIELDS.into_iter().chain(["gateway_key", "gateway_key_file"]);
    fields.map(name_of).filter(|name| text(name).is_some()).collect()
}

/// A variable without its padding and quotes. An empty one counts as unset.
pub fn text(name: &str) -> Option<String> {
    tidy(&std::env::var_os(name)?.to_string_lossy()).map(str::to_owned)
}
