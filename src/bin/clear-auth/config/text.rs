//! The library's rules for saved and pasted text, and the rule for names.

// Compiled in both crates, so that the two cannot differ and the library need not export it.
#[path = "../../../util/text.rs"]
mod shared;

use std::path::PathBuf;

pub(super) use self::shared::{PLACEHOLDER, decode, is_placeholder};

/// The name of a workspace or a key that was given none.
pub const DEFAULT_NAME: &str = "default";
pub(super) const NAME_RULE: &str =
    "use up to 64 letters, digits, spaces and the signs - _ . , & ' ( )";
const MAX_NAME_LENGTH: usize = 64;

/// Drops padding and wrapping quotes. `None` if that leaves nothing.
pub(super) fn tidy(text: &str) -> Option<&str> {
    Some(shared::tidy(text)).filter(|text| !text.is_empty())
}

/// Expands a leading `~`. With no home folder the path stays as it is, and so is not found.
pub fn expand_home(path: &str) -> PathBuf {
    shared::expand_home(path, std::env::var_os).unwrap_or_else(|_| path.into())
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

/// Names are logged, so a key that was pasted where its name belongs must not pass for one. The
/// error continues a sentence that starts with the place of the name.
pub(super) fn check_key_name(name: &str) -> Result<(), String> {
    if !is_name(name) {
        return Err(format!("has an unusable name; {NAME_RULE}"));
    }
    if name.split(|c: char| !c.is_ascii_hexdigit()).any(|digits| digits.len() >= 32) {
        return Err("has a name that looks like a key; use a name such as erp".to_owned());
    }
    Ok(())
}
