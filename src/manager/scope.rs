//! Which requests get the token, and in which header.

use std::cmp::Reverse;

use http::{HeaderName, Uri};

use crate::origin::Origin;

const BUSINESS_HEADER: HeaderName = HeaderName::from_static("x-cleartax-auth-token");
const GLS_HEADER: HeaderName = HeaderName::from_static("x-clear-auth-token");
const GLS_PATH: &str = "/one-integration/";

#[derive(Debug)]
pub(crate) struct Scope {
    base_url: String,
    base: Origin,
    others: Vec<Origin>,
    /// Longest prefix first.
    headers: Vec<(String, HeaderName)>,
}

impl Scope {
    /// Later entries of `headers` win over earlier ones with the same prefix.
    pub fn new(
        base: Origin,
        base_path: &str,
        others: Vec<Origin>,
        headers: Vec<(String, HeaderName)>,
    ) -> Self {
        let mut rules = Vec::new();
        for (prefix, name) in headers.into_iter().rev().chain([(GLS_PATH.into(), GLS_HEADER)]) {
            if !base_path.is_empty() {
                rules.push((format!("{base_path}{prefix}"), name.clone()));
            }
            rules.push((prefix, name));
        }
        rules.sort_by_key(|(prefix, _)| Reverse(prefix.len()));
        Self { base_url: format!("{base}{base_path}"), base, others, headers: rules }
    }

    pub fn base_url(&self) -> &str {
        &self.base_url
    }

    pub fn base(&self) -> &Origin {
        &self.base
    }

    #[inline]
    pub fn covers(&self, scheme: &str, authority: &str) -> bool {
        let matches = |origin: &Origin| origin.matches(scheme, authority);
        matches(&self.base) || self.others.iter().any(matches)
    }

    #[inline(always)]
    pub fn covers_uri(&self, uri: &Uri) -> bool {
        let origin = uri.scheme_str().zip(uri.authority());
        origin.is_some_and(|(scheme, authority)| self.covers(scheme, authority.as_str()))
    }

    /// Owned, because the constant is measurably cheaper than a clone.
    #[inline]
    pub fn header(&self, path: &str) -> HeaderName {
        let rule = self.headers.iter().find(|(prefix, _)| path.starts_with(prefix));
        rule.map_or(BUSINESS_HEADER, |(_, name)| name.clone())
    }
}
