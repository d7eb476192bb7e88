//! Credentials in headers that are not meant for them, such as a key after `Authorization: Bearer`.

use std::borrow::Cow;

use base64::{Engine, engine::general_purpose::STANDARD_NO_PAD};
use http::{
    HeaderMap, HeaderValue,
    header::{CONTENT_LENGTH, Entry, TRANSFER_ENCODING},
};
use percent_encoding::percent_decode;

use crate::serve::workspaces::KeyTable;

/// A shorter key, such as `json` or `2026`, may be in an innocent header by chance. One company's weak
/// key must not cost the others their headers, so such a key is looked for only in its own requests.
const DISTINCT_LENGTH: usize = 16;

/// Drops each value that holds any workspace's secret or key. `shown` is the request's own key.
pub fn drop_keys(headers: &mut HeaderMap, table: &KeyTable, shown: &str) {
    let holds_key = |text: &[u8]| {
        table.has_credential_in(text, DISTINCT_LENGTH) || has_word(text, shown.as_bytes())
    };
    let is_private = |value: &HeaderValue| readings(value.as_bytes()).any(|text| holds_key(&text));
    let names: Vec<_> = headers
        .iter()
        .filter(|(name, value)| {
            ![CONTENT_LENGTH, TRANSFER_ENCODING].contains(name) && is_private(value)
        })
        .map(|(name, _)| name.clone())
        .collect();
    for name in names {
        let Entry::Occupied(entry) = headers.entry(&name) else { continue };
        let others: Vec<_> =
            entry.remove_entry_mult().1.filter(|value| !is_private(value)).collect();
        for value in others {
            headers.append(&name, value);
        }
    }
}

/// Puts the key wherever a response's headers repeat the token.
pub fn hide_token(headers: &mut HeaderMap, token: &HeaderValue, key: &str) {
    for value in headers.values_mut().filter(|value| value.len() >= token.len()) {
        let [text, token] = [value, token].map(|value| String::from_utf8_lossy(value.as_bytes()));
        if text.contains(&*token) {
            let hidden = HeaderValue::try_from(text.replace(&*token, key));
            *value = hidden.unwrap_or(HeaderValue::from_static(""));
        }
    }
}

/// A value as it stands, and as it reads if it is percent-encoded or a Basic login.
fn readings(value: &[u8]) -> impl Iterator<Item = Cow<'_, [u8]>> {
    let unescaped = value.contains(&b'%').then(|| percent_decode(value).into());
    let login = value.split_at_checked("basic ".len()).and_then(|(scheme, encoded)| {
        let unpadded = encoded.trim_ascii().split(|&byte| byte == b'=').next()?;
        scheme.eq_ignore_ascii_case(b"basic ").then(|| STANDARD_NO_PAD.decode(unpadded).ok())?
    });
    [Some(value.into()), unescaped, login.map(Cow::Owned)].into_iter().flatten()
}

/// Whether `word` is in `text` by itself, and not as a part of a longer name such as `application/json`.
fn has_word(text: &[u8], word: &[u8]) -> bool {
    let is_boundary = |byte: Option<&u8>| byte.is_none_or(|byte| b" \t\"',:;=".contains(byte));
    text.len() >= word.len()
        && memchr::memmem::find_iter(text, word).any(|start| {
            is_boundary(text[..start].last()) && is_boundary(text.get(start + word.len()))
        })
}
