//! Recognises Clear's token endpoint under any prefix, however its path is spelt.
//!
//! The secret's header is dropped from every request in any case. This is so that a program which
//! joins its URL untidily, as Clear may allow, still gets its key.

use std::borrow::Cow;

use http::Uri;
use percent_encoding::percent_decode_str;

const STANDARD: [&[u8]; 4] = [b"integration", b"v1", b"authz", b"token"];

pub struct TokenPath {
    /// The segments of `CLEAR_TOKEN_URL`'s path.
    custom: Option<Vec<Vec<u8>>>,
}

impl TokenPath {
    pub fn new(token_url: Option<&Uri>) -> Self {
        let owned = |url: &Uri| segments(&decode(url.path())).into_iter().map(Vec::from).collect();
        Self { custom: token_url.map(owned) }
    }

    pub fn matches(&self, path: &str) -> bool {
        let path = decode(path);
        let segments = segments(&path);
        let tail = &segments[segments.len().saturating_sub(STANDARD.len())..];
        same(tail, &STANDARD) || self.custom.as_ref().is_some_and(|custom| same(&segments, custom))
    }
}

fn same(left: &[&[u8]], right: &[impl AsRef<[u8]>]) -> bool {
    left.len() == right.len()
        && left.iter().zip(right).all(|(a, b)| a.eq_ignore_ascii_case(b.as_ref()))
}

pub fn decode(path: &str) -> Cow<'_, [u8]> {
    percent_decode_str(path).into()
}

/// The segments as a lenient server reads them: without parameters, dots or empty ones.
fn segments(path: &[u8]) -> Vec<&[u8]> {
    let mut segments = Vec::with_capacity(8);
    for segment in path.split(|byte| matches!(byte, b'/' | b'\\')) {
        match segment.split(|&byte| byte == b';').next().unwrap_or_default().trim_ascii() {
            b"" | b"." => {}
            b".." => drop(segments.pop()),
            name => segments.push(name),
        }
    }
    segments
}
