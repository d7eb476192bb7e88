//! The headers that stop at the gateway, in each direction: credentials, and those that describe one
//! connection only (RFC 9110, section 7.6.1).

use http::{
    HeaderMap, HeaderName, HeaderValue,
    header::{CONNECTION, TRAILER, TRANSFER_ENCODING},
};

use crate::serve::proxy::authenticate::KEY_HEADERS;

/// Removes the headers that must not be passed on, and takes their names out of `Trailer`.
///
/// `Transfer-Encoding` always stays. hyper frames the body again by it, and would otherwise drop the
/// body of a GET, or leave a coding beneath `chunked` unnamed.
pub fn clean(headers: &mut HeaderMap) {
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
    stopped.extend(headers.keys().filter(|name| is_stopped(name)).cloned());
    for name in stopped {
        headers.remove(name);
    }
}

fn names_in(list: &HeaderValue) -> impl Iterator<Item = HeaderName> {
    let names = list.as_bytes().split(|&byte| byte == b',').map(<[u8]>::trim_ascii);
    names.filter_map(|name| HeaderName::from_bytes(name).ok())
}

fn is_stopped(name: &HeaderName) -> bool {
    match name.as_str() {
        "connection" | "keep-alive" | "te" | "upgrade" => true,
        "proxy-authenticate" | "proxy-authorization" | "proxy-connection" => true,
        // Some servers read `_` in a header's name as `-`.
        name if name.contains('_') => KEY_HEADERS.contains(&&*name.replace('_', "-")),
        name => KEY_HEADERS.contains(&name),
    }
}
