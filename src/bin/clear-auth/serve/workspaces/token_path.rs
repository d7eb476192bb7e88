//! Recognises Clear's token endpoint under any prefix, however its path is spelt.
//!
//! The secret's header is dropped from every request in any case. This is so that a program which
//! joins its URL untidily, as Clear may allow, still gets its key.

use std::{borrow::Cow, collections::HashSet};

use http::Uri;
use percent_encoding::percent_decode_str;

const STANDARD: [&[u8]; 4] = [b"integration", b"v1", b"authz", b"token"];

#[derive(Default)]
pub struct TokenPaths {
    /// The paths of the workspaces' own token URLs, in the form that [`normal_form`] gives.
    custom: HashSet<Vec<u8>>,
}

impl TokenPaths {
    pub fn new<'a>(token_urls: impl Iterator<Item = &'a str>) -> Self {
        let urls = token_urls.filter_map(|url| url.parse::<Uri>().ok());
        let paths = urls.map(|url| normal_form(&segments(&decode(url.path()))));
        let is_standard = |path: &Vec<u8>| ends_as_standard(&segments(path));
        Self { custom: paths.filter(|path| !is_standard(path)).collect() }
    }

    pub fn contains(&self, path: &str) -> bool {
        // Every request comes here. Most can be ruled out before their path is taken apart, since
        // `authz` cannot be spelt without a `z` or an escape.
        if self.custom.is_empty() && memchr::memchr3(b'z', b'Z', b'%', path.as_bytes()).is_none() {
            return false;
        }
        let path = decode(path);
        let segments = segments(&path);
        ends_as_standard(&segments)
            || (!self.custom.is_empty() && self.custom.contains(&normal_form(&segments)))
    }
}

fn ends_as_standard(segments: &[&[u8]]) -> bool {
    let tail = segments.last_chunk::<{ STANDARD.len() }>();
    tail.is_some_and(|tail| tail.iter().zip(STANDARD).all(|(a, b)| a.eq_ignore_ascii_case(b)))
}

fn normal_form(segments: &[&[u8]]) -> Vec<u8> {
    segments.join(&b'/').to_ascii_lowercase()
}

fn decode(path: &str) -> Cow<'_, [u8]> {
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
