//! The headers that stop at the gateway, in each direction.

use http::{HeaderMap, HeaderName, HeaderValue, header};

pub const SECRET: &str = "x-clear-client-secret";
const TOKEN_HEADERS: [&str; 2] = ["x-cleartax-auth-token", "x-clear-auth-token"];

/// Without `Trailer`, hyper sends no trailers, so a credential cannot pass in one.
const HOP_BY_HOP: [&str; 8] = [
    "connection",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "trailer",
    "upgrade",
];

/// The values of both token headers.
pub fn tokens(headers: &HeaderMap) -> impl Iterator<Item = &HeaderValue> {
    headers.iter().filter(|(name, _)| TOKEN_HEADERS.contains(&name.as_str())).map(|(_, it)| it)
}

/// `Transfer-Encoding` stays in both directions. hyper frames the body again by it, and would
/// otherwise drop the body of a GET, or leave a coding beneath `chunked` unnamed.
pub fn clean(headers: &mut HeaderMap) {
    let mut stopped = Vec::new();
    for (name, value) in &*headers {
        if name == header::CONNECTION {
            let listed = value.as_bytes().split(|&byte| byte == b',').map(<[u8]>::trim_ascii);
            // Nearly every response has this one, which need not be parsed to be dropped.
            let listed = listed.filter(|it| *it != b"keep-alive");
            stopped.extend(listed.filter_map(|it| HeaderName::from_bytes(it).ok()));
        }
        if HOP_BY_HOP.contains(&name.as_str()) || is_credential(name.as_str()) {
            stopped.push(name.clone());
        }
    }
    for name in stopped {
        headers.remove(name);
    }
}

/// Some servers read `_` in a header's name as `-`.
fn is_credential(name: &str) -> bool {
    let dashed = || name.bytes().map(|byte| if byte == b'_' { b'-' } else { byte });
    let mut credentials = TOKEN_HEADERS.into_iter().chain([SECRET]);
    credentials.any(|it| it.len() == name.len() && dashed().eq(it.bytes()))
}

/// Puts the key wherever a response's headers repeat the token.
pub fn hide_token(headers: &mut HeaderMap, token: &str, key: &str) {
    for value in headers.values_mut().filter(|value| value.len() >= token.len()) {
        let text = String::from_utf8_lossy(value.as_bytes());
        if text.contains(token) {
            let hidden = HeaderValue::try_from(text.replace(token, key));
            *value = hidden.unwrap_or(HeaderValue::from_static(""));
        }
    }
}
