//! A secret or a token.
//!
//! Every credential in the crate is held as a [`Credential`], so that none can reach a log through
//! `Debug`, and each is known to be a valid header value.

use std::fmt;

use bytes::Bytes;
use http::HeaderValue;

use crate::util::text;

/// Clear's sample token has 103 characters. With a reference count, this makes an allocation of 128 bytes.
const INLINE_LENGTH: usize = 120;

/// Printable ASCII that is marked as a sensitive header value, and is hidden from `Debug`.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Credential(HeaderValue);

impl Credential {
    /// Strips padding and quotes, and checks the rest. The error continues a sentence that starts with
    /// the name of the setting, and never quotes `text`.
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let text = text::tidy(text);
        if text.is_empty() {
            return Err("is empty");
        }
        if text.contains(['\r', '\n']) {
            return Err("has more than one line; it must hold the value alone");
        }
        match HeaderValue::from_maybe_shared(to_bytes(text)) {
            Ok(mut value) if text.is_ascii() => {
                value.set_sensitive(true);
                Ok(Self(value))
            }
            _ => Err("has a character that is not printable ASCII; copy it again"),
        }
    }

    pub fn expose(&self) -> &str {
        self.0.to_str().unwrap_or_default()
    }

    #[inline]
    pub fn header_value(&self) -> HeaderValue {
        self.0.clone()
    }
}

/// Copies `text` into a `Bytes`. Up to [`INLINE_LENGTH`], the text and its reference count share one
/// allocation, where `Bytes` would normally use two. Every request reads both, so with many
/// workspaces this saves a CPU cache miss.
fn to_bytes(text: &str) -> Bytes {
    if text.len() > INLINE_LENGTH {
        return Bytes::copy_from_slice(text.as_bytes());
    }
    let mut inline = [0; INLINE_LENGTH];
    inline[..text.len()].copy_from_slice(text.as_bytes());
    Bytes::from_owner(inline).slice(..text.len())
}

impl fmt::Debug for Credential {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("[hidden]")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_credential_of_any_length_is_kept_whole_and_sensitive() {
        for length in 1..=4 * INLINE_LENGTH {
            let text: String = ('a'..='z').cycle().take(length).collect();
            let value = Credential::parse(&text).unwrap().header_value();
            assert_eq!(value, text);
            assert!(value.is_sensitive());
        }
    }

    #[test]
    fn a_control_character_is_refused_at_any_length() {
        for length in [1, INLINE_LENGTH - 2, INLINE_LENGTH] {
            assert!(Credential::parse(&format!("{}\x01b", "a".repeat(length))).is_err());
        }
    }
}
