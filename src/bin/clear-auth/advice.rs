//! Rewords the library's advice for an operator, who knows no Rust and will paste what is suggested.
//!
//! The library cannot know that it runs in this command, nor with which config file. Its messages also
//! travel between replicas in the store, so they are reworded only on their way out.

use std::{borrow::Cow, path::Path, sync::OnceLock};

/// The config file's full path, as a shell and a JSON string would both accept it.
static CONFIG: OnceLock<String> = OnceLock::new();

pub fn set_config(path: &Path) {
    CONFIG.get_or_init(|| {
        let path = std::path::absolute(path).unwrap_or_default();
        let path = path.to_string_lossy().replace(std::path::MAIN_SEPARATOR, "/");
        if path.chars().all(|c| c.is_alphanumeric() || "/._-:".contains(c)) {
            path
        } else if path.contains(|c: char| c.is_control() || "'\"\\".contains(c)) {
            "FILE".to_owned()
        } else {
            format!("'{path}'")
        }
    });
}

/// `text` may be JSON, and stays valid.
pub fn reword(text: &str) -> Cow<'_, str> {
    if !text.contains('`') && !text.contains("CLEAR_CA_FILE") {
        return text.into();
    }
    let text = text
        .replace(" or `retry_now()`", "")
        .replace(", `clear-auth token` or `settled_token()`", " or `clear-auth retry`");
    let allow_http = ", CLEAR_ALLOW_HTTP or `Builder::allow_http`";
    Cow::Owned(match CONFIG.get() {
        None => text.replace(allow_http, " or CLEAR_ALLOW_HTTP"),
        Some(path) => text
            .replace(allow_http, " or allow_http")
            .replace("`clear-auth retry`", &format!("`clear-auth retry --config {path}`"))
            .replace("that CLEAR_CA_FILE", "that ca_file")
            .replace("or CLEAR_CA_FILE", "or ca_file"),
    })
}
