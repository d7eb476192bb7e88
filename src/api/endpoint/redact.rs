//! Makes text from a server or a transport safe to log.
//!
//! Error messages can echo what they were sent, and our errors are logged and saved in the store. So
//! all such text passes through a [`Redactor`], which hides any word that looks like a credential,
//! removes line breaks and limits the length.

use crate::util::credential::Credential;

const MAX_CHARS: usize = 300;

/// A word that shares this many bytes in a row with a credential is taken for an echo of it. That
/// catches echoes that were cut short, escaped or percent-encoded.
pub(super) const FRAGMENT: usize = 8;

/// A run of this many token-like characters is hidden whatever it is, which catches tokens that this
/// process never held. It is shorter than a token, and longer than a UUID such as an `error_id`.
const OPAQUE: usize = 48;

pub(super) struct Redactor {
    hidden: Vec<Credential>,
}

impl Redactor {
    pub fn new<'a>(hidden: impl IntoIterator<Item = &'a Credential>) -> Self {
        Self { hidden: hidden.into_iter().cloned().collect() }
    }

    /// Adds a credential to those that are hidden.
    pub fn hide(&mut self, credential: Option<Credential>) {
        self.hidden.extend(credential);
    }

    /// Returns `text` as one line of limited length, without credentials.
    pub fn clean(&self, text: &str) -> String {
        let mut line = String::new();
        for word in text.split(|c: char| c.is_whitespace() || c.is_control()) {
            if word.is_empty() {
                continue;
            }
            if !line.is_empty() {
                line.push(' ');
            }
            line.push_str(if self.reveals(word) { "[hidden]" } else { word });
            if let Some((end, _)) = line.char_indices().nth(MAX_CHARS) {
                line.truncate(end);
                line.push('…');
                break;
            }
        }
        line
    }

    fn reveals(&self, word: &str) -> bool {
        let opaque = |c: char| c.is_ascii_alphanumeric() || "+/=@_-%".contains(c);
        word.split(|c| !opaque(c)).any(|run| run.len() >= OPAQUE)
            || self
                .hidden
                .iter()
                .flat_map(|credential| credential.expose().split_whitespace())
                .any(|hidden| shares_a_fragment(word.as_bytes(), hidden.as_bytes()))
    }
}

fn shares_a_fragment(word: &[u8], hidden: &[u8]) -> bool {
    let length = FRAGMENT.min(hidden.len());
    word.windows(length)
        .any(|fragment| hidden.windows(length).any(|window| window.eq_ignore_ascii_case(fragment)))
}
