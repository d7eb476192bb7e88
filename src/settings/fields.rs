//! The names of the settings in a config file.
//!
//! The command compiles this file too, so it must import nothing from either crate.

pub(crate) const FIELDS: [&str; 15] = [
    "base_url",
    "client_secret",
    "client_secret_file",
    "access_token",
    "access_token_file",
    "token_store",
    "token_store_file",
    "store_outage",
    "token_quota",
    "refusal_statuses",
    "token_url",
    "token_timeout",
    "token_headers",
    "ca_file",
    "allow_http",
];

/// Fails with "an unknown field" and the choices, unless every name is in `known`.
///
/// An unknown field is never ignored. With a misspelt `token_store`, a process would keep a token of
/// its own and revoke everyone else's.
pub(crate) fn check_names<'a>(
    mut names: impl Iterator<Item = &'a String>,
    known: &[&str],
) -> Result<(), String> {
    let Some(unknown) = names.find(|name| !known.contains(&name.as_str())) else { return Ok(()) };
    // Anything else may be a pasted secret, which TOML reads as a field if it ends with `=`.
    let is_a_word =
        unknown.len() <= 24 && unknown.chars().all(|c| c.is_ascii_alphabetic() || "_-".contains(c));
    let shown = if is_a_word { format!(" `{unknown}`") } else { String::new() };
    Err(format!("an unknown field{shown}; use {}", known.join(", ")))
}
