//! Makes text from a program or from Clear safe to log.

use std::borrow::Cow;

use http::HeaderValue;
use percent_encoding::percent_decode_str;

use crate::serve::workspaces::KeyTable;

/// A longer method or path is left out, so that a line stays cheap to check and to keep.
const MAX_SHOWN: usize = 512;
const MAX_ID: usize = 128;

/// A method or a path. `None` if there is nothing to show.
pub fn text<'a>(text: &'a str, table: &KeyTable) -> Option<Cow<'a, str>> {
    if text.len() > MAX_SHOWN || has_credential(text, table) {
        return Some("[hidden]".into());
    }
    // Parameters after `;` are as private as a query, which is never logged.
    match text.split(';').next().unwrap_or_default() {
        "" => None,
        text if text.is_ascii() => Some(text.into()),
        text => Some(text.escape_default().collect()),
    }
}

/// A request id, if it is one printable word of a sane length.
pub fn id<'a>(id: &'a HeaderValue, table: &KeyTable) -> Option<&'a str> {
    let id = id.to_str().ok().filter(|id| (1..=MAX_ID).contains(&id.len()))?;
    (id.bytes().all(|byte| byte.is_ascii_graphic()) && !has_credential(id, table)).then_some(id)
}

fn has_credential(text: &str, table: &KeyTable) -> bool {
    let is_in = |bytes: &[u8]| table.has_credential_in(bytes, 0);
    is_in(text.as_bytes()) || (text.contains('%') && is_in(&Cow::from(percent_decode_str(text))))
}
