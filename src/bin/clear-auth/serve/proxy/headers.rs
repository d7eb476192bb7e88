//! The headers that stop at the gateway, in each direction: credentials, and those that describe one
//! connection only (RFC 9110, section 7.6.1).

use http::{
    HeaderMap, HeaderName, HeaderValue,
    header::{CONNECTION, TRAILER, TRANSFER_ENCODING},
};

pub const SECRET: &str = "x-clear-client-secret";
const CREDENTIALS: [&str; 3] = ["x-cleartax-auth-token", "x-clear-auth-token", SECRET];

/// The values of both token headers, and of the secret's.
pub fn credentials(headers: &HeaderMap) -> impl Iterator<Item = &HeaderValue> {
    headers.iter().filter(|(name, _)| CREDENTIALS.contains(&name.as_str())).map(|(_, it)| it)
}

/// Removes the headers that must not be passed on.
///
/// `Transfer-Encoding` always stays. hyper frames the body again by it, and would otherwise drop the
/// body of a GET, or leave a coding beneath `chunked` unnamed.
pub fn clean(headers: &mut HeaderMap) {
    // Reading the names in `Connection` or `Trailer` allocates, so skip that for the usual message.
    let names_others = |(name, value): (&HeaderName, &HeaderValue)| {
        name == TRAILER || (name == CONNECTION && value != "keep-alive")
    };
    if headers.iter().any(names_others) {
        clean_named(headers);
    }
    while let Some(name) = headers.keys().find(|name| is_stopped(name)) {
        headers.remove(name.clone());
    }
}

/// Removes the headers that `Connection` names, and takes those that must not pass out of `Trailer`.
fn clean_named(headers: &mut HeaderMap) {
    let [mut stopped, trailers]: [Vec<_>; 2] =
        [CONNECTION, TRAILER].map(|list| headers.get_all(list).iter().flat_map(names_in).collect());
    stopped.retain(|name| name != TRANSFER_ENCODING);
    // hyper sends only the trailers that `Trailer` names, so this keeps credentials out of them too.
    let is_passed = |name: &HeaderName| !is_stopped(name) && !stopped.contains(name);
    if !trailers.iter().all(is_passed) {
        headers.remove(TRAILER);
        for name in trailers.into_iter().filter(is_passed) {
            headers.append(TRAILER, name.into());
        }
    }
    for name in stopped {
        headers.remove(name);
    }
}

/// Puts the key wherever a response's headers repeat the token.
pub fn hide_token(headers: &mut HeaderMap, token: &HeaderValue, key: &HeaderValue) {
    for value in headers.values_mut().filter(|value| value.len() >= token.len()) {
        let [text, token] = [value, token].map(|it| String::from_utf8_lossy(it.as_bytes()));
        if text.contains(&*token) {
            let key = String::from_utf8_lossy(key.as_bytes());
            let hidden = HeaderValue::try_from(text.replace(&*token, &key));
            *value = hidden.unwrap_or(HeaderValue::from_static(""));
        }
    }
}

fn names_in(list: &HeaderValue) -> impl Iterator<Item = HeaderName> {
    let names = list.as_bytes().split(|&byte| byte == b',').map(<[u8]>::trim_ascii);
    names.filter_map(|it| HeaderName::from_bytes(it).ok())
}

fn is_stopped(name: &HeaderName) -> bool {
    match name.as_str() {
        "connection" | "keep-alive" | "te" | "upgrade" => true,
        "proxy-authenticate" | "proxy-authorization" | "proxy-connection" => true,
        // Some servers read `_` in a header's name as `-`.
        name => {
            CREDENTIALS.contains(&name)
                || (name.starts_with('x')
                    && name.contains('_')
                    && CREDENTIALS.contains(&&*name.replace('_', "-")))
        }
    }
}
