//! Decides which requests get the token, and in which header.
//!
//! A client under the layer may also call other hosts, such as a bucket for a pre-signed upload, and
//! those must never see the token. So a request gets it only if [`Scope::covers`] its origin and
//! [`Scope::header`] names a header for its path. The layer and the middleware ask both for every
//! request.

mod normalize;

use std::cmp::Reverse;

use http::{HeaderName, Uri};

use self::normalize::{normalize, stable_first_byte};
use crate::util::origin::Origin;

const BUSINESS_HEADER: HeaderName = HeaderName::from_static("x-cleartax-auth-token");
const GLS_HEADER: HeaderName = HeaderName::from_static("x-clear-auth-token");
const DEFAULT_RULES: [(&str, Option<HeaderName>); 3] = [
    ("/one-integration/", Some(GLS_HEADER)),
    ("/api/one-integration/", Some(GLS_HEADER)),
    // The GSP API shares India's host, but takes another credential.
    ("/gsp/", None),
];

/// A path prefix, and the header that takes the token under it. `None` excludes the prefix.
type Rule = (String, Option<HeaderName>);

#[derive(Debug)]
pub(crate) struct Scope {
    base_url: String,
    base: Origin,
    /// The origins that the user has allowed besides the base URL's.
    others: Vec<Origin>,
    /// Longest prefix first. The first rule that matches applies.
    rules: Vec<Rule>,
}

impl Scope {
    /// Each rule applies both at the root and under `base_path`. For the same prefix, a later rule
    /// of the user's wins over an earlier one, and over a default.
    pub fn new(base: Origin, base_path: &str, others: Vec<Origin>, user_rules: Vec<Rule>) -> Self {
        let mut rules: Vec<Rule> = Vec::new();
        let defaults = DEFAULT_RULES.map(|(prefix, name)| (prefix.to_owned(), name));
        for (prefix, name) in user_rules.into_iter().rev().chain(defaults) {
            if !base_path.is_empty() {
                rules.push((format!("{base_path}{prefix}"), name.clone()));
            }
            rules.push((prefix, name));
        }
        rules.sort_by_key(|(prefix, _)| Reverse(prefix.len()));
        Self { base_url: format!("{base}{base_path}"), base, others, rules }
    }

    pub fn base_url(&self) -> &str {
        &self.base_url
    }

    /// The base URL's origin.
    pub fn base(&self) -> &Origin {
        &self.base
    }

    /// Whether this origin may be sent the token.
    #[inline]
    pub fn covers(&self, scheme: &str, authority: &str) -> bool {
        self.base.matches(scheme, authority)
            || self.others.iter().any(|origin| origin.matches(scheme, authority))
    }

    /// Whether the origin of `uri` may be sent the token.
    #[inline]
    pub fn covers_uri(&self, uri: &Uri) -> bool {
        let origin = uri.scheme_str().zip(uri.authority());
        origin.is_some_and(|(scheme, authority)| self.covers(scheme, authority.as_str()))
    }

    /// Returns the header that takes the token on this path, or `None` if the path is excluded.
    #[inline]
    pub fn header(&self, path: &str) -> Option<HeaderName> {
        // A shortcut for most paths: if the first letter differs from that of every prefix, no rule
        // can apply. Without it the layer takes a fifth longer.
        let may_match = |first: u8, (prefix, _): &Rule| {
            prefix.as_bytes().get(1).is_none_or(|byte| byte.eq_ignore_ascii_case(&first))
        };
        match stable_first_byte(path) {
            Some(first) if !self.rules.iter().any(|rule| may_match(first, rule)) => {
                Some(BUSINESS_HEADER)
            }
            _ => self.header_by_rules(path),
        }
    }

    /// A path is excluded if it is under an excluded prefix either as written or as a server may
    /// read it. Otherwise `/a/../gsp/` would take the token to `/gsp/`.
    fn header_by_rules(&self, path: &str) -> Option<HeaderName> {
        if normalize(path).is_some_and(|normal| self.apply_rules(&normal).is_none()) {
            return None;
        }
        self.apply_rules(path.as_bytes())
    }

    fn apply_rules(&self, path: &[u8]) -> Option<HeaderName> {
        let rule = self.rules.iter().find(|(prefix, name)| match name {
            Some(_) => path.starts_with(prefix.as_bytes()),
            None => is_excluded_by(path, prefix),
        });
        rule.map_or(Some(BUSINESS_HEADER), |(_, name)| name.clone())
    }
}

/// Whether `path` starts with `prefix` in any letter case. `/gsp/` excludes `/gsp` too.
fn is_excluded_by(path: &[u8], prefix: &str) -> bool {
    let start = path.get(..prefix.len());
    start.is_some_and(|start| start.eq_ignore_ascii_case(prefix.as_bytes()))
        || prefix.strip_suffix('/').is_some_and(|bare| path.eq_ignore_ascii_case(bare.as_bytes()))
}
