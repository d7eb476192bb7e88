//! A secret or a token.
//!
//! Every credential in the crate is held as a [`Credential`], so that none can reach a log through
//! `Debug`, and each is known to be a valid header value.

use std::fmt;

use http::HeaderValue;

use crate::util::text;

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
        match HeaderValue::from_str(text) {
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

impl fmt::Debug for Credential {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("[hidden]")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_credential_is_kept_whole_and_sensitive() {
        let value = Credential::parse("a/+@b=").unwrap().header_value();
        assert!(value == "a/+@b=" && value.is_sensitive());
    }

    #[test]
    fn a_control_character_is_refused() {
        assert!(Credential::parse("a\x01b").is_err());
    }
}
