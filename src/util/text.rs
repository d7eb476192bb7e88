//! Decodes and trims text that people have saved or pasted.
//!
//! A secret saved by Notepad or PowerShell may be UTF-16 or start with a byte-order mark, and a value in
//! an env file may keep its quotes. Sending such a value as it is would only get it rejected by Clear.
//!
//! The command compiles this file too, so that it reads text exactly as the library does. It must
//! therefore import nothing from either crate.

use std::{ffi::OsString, path::PathBuf};

/// Continues a sentence that starts with the name of a setting for which [`is_placeholder`] holds.
pub(crate) const PLACEHOLDER: &str =
    "holds a placeholder, as from a template or a variable that was not expanded";

const QUOTES: [(char, char); 4] = [('"', '"'), ('\'', '\''), ('“', '”'), ('‘', '’')];

/// Decodes UTF-8, or UTF-16 in either byte order. Bad bytes become U+FFFD.
pub(crate) fn decode(bytes: &[u8]) -> String {
    let text = match bytes {
        // Everything read here starts with ASCII, so a zero byte in the first pair means UTF-16,
        // even without a byte-order mark.
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => utf16(bytes, u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    text.trim_start_matches('\u{FEFF}').to_owned()
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> String {
    let units = bytes.chunks(2).map(|pair| match *pair {
        [first, second] => unit([first, second]),
        _ => 0xFFFD,
    });
    String::from_utf16_lossy(&units.collect::<Vec<_>>())
}

/// Strips the padding and wrapping quotes around a value.
pub(crate) fn tidy(text: &str) -> &str {
    let mut text = trim(text);
    while let Some(inner) =
        QUOTES.iter().find_map(|&(open, close)| text.strip_prefix(open)?.strip_suffix(close))
    {
        text = trim(inner);
    }
    text
}

/// Also trims NUL, the DOS end-of-file mark, zero-width spaces and byte-order marks.
fn trim(text: &str) -> &str {
    text.trim_matches(|c: char| {
        c.is_whitespace() || matches!(c, '\0' | '\u{1A}' | '\u{200B}' | '\u{FEFF}')
    })
}

/// Whether `text` is what a template leaves where a value should be.
///
/// A random password may hold any sign, so a pair of brackets counts only with a name between them.
pub(crate) fn is_placeholder(text: &str) -> bool {
    let is_name = |name: &str| {
        name.contains(|c: char| c.is_ascii_alphabetic())
            && name.chars().all(|c| c.is_ascii_alphanumeric() || " _-.:/|\"'".contains(c))
    };
    let has_name_between = |(open, close): (&str, &str)| {
        let mut openings = text.split(open).skip(1);
        openings.any(|rest| rest.split_once(close).is_some_and(|(name, _)| is_name(name)))
    };
    let inside = |open, close| text.strip_prefix(open)?.strip_suffix(close);
    let is_variable = |name: &str| is_name(name) && name == name.to_ascii_uppercase();
    let variables = [("$", ""), ("%", "%"), ("@", "@"), ("__", "__"), ("#{", "}#")];
    let word = text.replace(['_', '-', ' '], "").to_ascii_lowercase();

    [("{{", "}}"), ("${", "}"), ("$(", ")"), ("<%=", "%>")].into_iter().any(has_name_between)
        || ["<no value>", "<nil>"].iter().any(|mark| text.contains(mark))
        || inside("<", ">").is_some_and(is_name)
        || variables.into_iter().any(|(open, close)| inside(open, close).is_some_and(is_variable))
        || ["null", "nil", "undefined", "changeme", "replaceme"].contains(&word.as_str())
        || text == "None"
}

/// Expands a leading `~`, since no shell does that in an env file or between quotes. `variable`
/// looks up the environment. The error continues a sentence that starts with the setting's name.
pub(crate) fn expand_home(
    path: &str,
    variable: impl Fn(&'static str) -> Option<OsString>,
) -> Result<PathBuf, &'static str> {
    let rest = path.strip_prefix('~');
    let Some(rest) = rest.filter(|rest| rest.is_empty() || rest.starts_with(['/', '\\'])) else {
        return Ok(path.into());
    };
    let home = ["HOME", "USERPROFILE"].into_iter().find_map(variable);
    let home = home.filter(|home| !home.is_empty());
    let mut path = home.ok_or("starts with ~, but HOME is not set; use a full path")?;
    path.push(rest);
    Ok(path.into())
}
