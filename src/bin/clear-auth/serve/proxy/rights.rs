//! Holds a key to its `allow` list.
//!
//! A [`Rule`] judges the method and the path. Some servers let a header or a query parameter override
//! either, and Clear does not say that its own do not, so a request that has one is refused.

use percent_encoding::percent_decode_str;

use super::authenticate::Authenticated;
use crate::{
    config::Rule,
    serve::message::{Refusal, Request},
};

/// In lower case and without punctuation, since servers differ on `-`, `_` and a leading `X-`.
const OVERRIDES: [&str; 16] = [
    "httpmethod",
    "httpmethodoverride",
    "methodoverride",
    "forwardedmethod",
    "originalmethod",
    "envoyoriginalmethod",
    "originalurl",
    "originaluri",
    "originalpath",
    "envoyoriginalpath",
    "rewriteurl",
    "overrideurl",
    "forwardeduri",
    "forwardedurl",
    "forwardedpath",
    "forwardedprefix",
];

pub fn check_rights(request: Request) -> Result<Request, Refusal> {
    let caller = Authenticated::of(&request);
    let is_allowed = match &caller.rights.allow {
        None => true,
        // A program needs its key before it can make the calls that it is allowed.
        Some(rules) if caller.is_token_request => !rules.is_empty(),
        Some(rules) => allows(rules, &request),
    };
    if is_allowed { Ok(request) } else { Err(Refusal::Forbidden) }
}

fn allows(rules: &[Rule], request: &Request) -> bool {
    let matches = |rule: &Rule| rule.matches(request.method(), request.uri().path());
    rules.iter().any(Rule::allows_everything)
        || (rules.iter().any(matches) && !has_override(request))
}

fn has_override(request: &Request) -> bool {
    let is_override_parameter = |parameter: &str| {
        let parameter = percent_decode_str(parameter).decode_utf8_lossy().to_ascii_lowercase();
        let name = parameter.split(['=', '[']).next().unwrap_or_default();
        // PHP reads a dot in a name as an underscore.
        ["_method", ".method"].contains(&name.trim_matches([' ', '+'])) || is_override(name)
    };
    let mut parameters = request.uri().query().unwrap_or_default().split(['&', ';']);
    request.headers().keys().any(|name| is_override(name.as_str()))
        || parameters.any(is_override_parameter)
}

fn is_override(name: &str) -> bool {
    let letters =
        || name.bytes().filter(u8::is_ascii_alphabetic).skip_while(|&letter| letter == b'x');
    OVERRIDES.iter().any(|known| letters().eq(known.bytes()))
}
