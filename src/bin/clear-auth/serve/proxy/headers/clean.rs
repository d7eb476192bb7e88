//! The headers that stop at the gateway, in each direction: credentials, and those that describe one
//! connection only (RFC 9110, section 7.6.1).

use std::collections::HashSet;

use http::{
    HeaderMap, HeaderName, HeaderValue,
    header::{CONNECTION, TRAILER, TRANSFER_ENCODING},
};

use crate::serve::proxy::authenticate::KEY_HEADERS;

/// As many as a request may have headers. hyper keeps the names for as long as the body takes, and a
/// head has room for thousands.
const MAX_TRAILERS: usize = 100;

/// Removes the headers that must not be passed on, and takes their names out of `Trailer`.
///
/// `Transfer-Encoding` always stays. hyper frames the body again by it, and would otherwise drop the
/// body of a GET, or leave a coding beneath `chunked` unnamed.
pub fn clean(headers: &mut HeaderMap) {
    let listed_in = |list: HeaderName| headers.get_all(list).into_iter().flat_map(names_in);
    let mut stopped: HashSet<_> = listed_in(CONNECTION).collect();
    stopped.remove(&TRANSFER_ENCODING);
    // hyper sends only the trailers that `Trailer` names, so this keeps credentials out of them too.
    let passed = listed_in(TRAILER).filter(|name| !is_stopped(name) && !stopped.contains(name));
    let passed: Vec<_> = passed.take(MAX_TRAILERS).collect();
    if passed.len() < listed_in(TRAILER).count() {
        headers.remove(TRAILER);
        for name in passed {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_endless_list_of_trailers_is_cut_short() {
        let mut headers = HeaderMap::from_iter([(TRAILER, "a,".repeat(16_000).parse().unwrap())]);
        clean(&mut headers);
        assert_eq!(headers.values().flat_map(names_in).count(), MAX_TRAILERS);
    }
}
