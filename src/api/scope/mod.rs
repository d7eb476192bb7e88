//! Which requests get the token, and in which header.

mod spelling;

use std::cmp::Reverse;

use http::{HeaderName, Uri};

use crate::util::origin::Origin;

const BUSINESS_HEADER: HeaderName = HeaderName::from_static("x-cleartax-auth-token");
const GLS_HEADER: HeaderName = HeaderName::from_static("x-clear-auth-token");
const DEFAULT_RULES: [(&str, Option<HeaderName>); 3] = [
    ("/one-integration/", Some(GLS_HEADER)),
    ("/api/one-integration/", Some(GLS_HEADER)),
    // The GSP API shares India's host, but takes another credential.
    ("/gsp/", None),
];

#[derive(Debug)]
pub(crate) struct Scope {
    base_url: String,
    base: Origin,
    others: Vec<Origin>,
    /// Longest prefix first.
    headers: Vec<(String, Option<HeaderName>)>,
    /// The bytes that follow a prefix's first slash, so that most paths skip the rules.
    initials: ByteSet,
}

#[derive(Debug, Default)]
struct ByteSet([u64; 4]);

impl ByteSet {
    fn insert(&mut self, byte: u8) {
        self.0[usize::from(byte / 64)] |= 1 << (byte % 64);
    }

    #[inline]
    fn contains(&self, byte: u8) -> bool {
        self.0[usize::from(byte / 64)] & 1 << (byte % 64) != 0
    }
}

impl Scope {
    /// Later entries of `headers` win over earlier ones with the same prefix.
    pub fn new(
        base: Origin,
        base_path: &str,
        others: Vec<Origin>,
        headers: Vec<(String, Option<HeaderName>)>,
    ) -> Self {
        let mut rules = Vec::new();
        let defaults = DEFAULT_RULES.map(|(prefix, name)| (prefix.to_owned(), name));
        for (prefix, name) in headers.into_iter().rev().chain(defaults) {
            if !base_path.is_empty() {
                rules.push((format!("{base_path}{prefix}"), name.clone()));
            }
            rules.push((prefix, name));
        }
        rules.sort_by_key(|(prefix, _)| Reverse(prefix.len()));
        let mut initials = ByteSet::default();
        for (prefix, _) in &rules {
            match prefix.as_bytes().get(1) {
                Some(byte) => {
                    initials.insert(byte.to_ascii_lowercase());
                    initials.insert(byte.to_ascii_uppercase());
                }
                None => (0..=u8::MAX).for_each(|byte| initials.insert(byte)),
            }
        }
        Self { base_url: format!("{base}{base_path}"), base, others, headers: rules, initials }
    }

    pub fn base_url(&self) -> &str {
        &self.base_url
    }

    pub fn base(&self) -> &Origin {
        &self.base
    }

    #[inline(always)]
    pub fn covers(&self, scheme: &str, authority: &str) -> bool {
        self.base.matches(scheme, authority)
            || self.others.iter().any(|origin| origin.matches(scheme, authority))
    }

    #[inline(always)]
    pub fn covers_uri(&self, uri: &Uri) -> bool {
        let origin = uri.scheme_str().zip(uri.authority());
        origin.is_some_and(|(scheme, authority)| self.covers(scheme, authority.as_str()))
    }

    /// `None` for a path that gets no token. Owned, because the constant is measurably cheaper than
    /// a clone.
    #[inline(always)]
    pub fn header(&self, path: &str) -> Option<HeaderName> {
        match spelling::fixed_initial(path) {
            Some(initial) if !self.initials.contains(initial) => Some(BUSINESS_HEADER),
            _ => self.header_by_rules(path),
        }
    }

    /// An exclusion holds for the path as it is written, and as a server may read it.
    fn header_by_rules(&self, path: &str) -> Option<HeaderName> {
        let header = self.rule(path.as_bytes())?;
        match spelling::normalize(path) {
            Some(normal) => self.rule(&normal).and(Some(header)),
            None => Some(header),
        }
    }

    fn rule(&self, path: &[u8]) -> Option<HeaderName> {
        let rule = self.headers.iter().find(|(prefix, name)| match name {
            Some(_) => path.starts_with(prefix.as_bytes()),
            None => spelling::is_under(path, prefix),
        });
        rule.map_or(Some(BUSINESS_HEADER), |(_, name)| name.clone())
    }
}
