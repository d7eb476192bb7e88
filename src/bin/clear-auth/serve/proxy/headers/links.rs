//! Points URLs in Clear's response headers back at the gateway.
//!
//! A program that followed an absolute URL on Clear's origin would go past the gateway, hand Clear
//! its key as a token, and get a 401. URLs on any other origin are left alone.

use http::{
    HeaderMap, HeaderName, HeaderValue, Uri,
    header::{CONTENT_LOCATION, FORWARDED, HOST, LINK, LOCATION},
    uri::Authority,
};

const FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");

/// Clear's origin.
struct Origin {
    https: bool,
    authority: Authority,
}

/// How one client reached the gateway.
pub struct Front {
    https: bool,
    host: Option<HeaderValue>,
}

impl Front {
    /// `is_tls` is about the client's own connection. A load balancer may say otherwise in a header.
    pub fn of(headers: &HeaderMap, is_tls: bool) -> Self {
        let mut front = Self { https: is_tls, host: None };
        for (name, value) in headers {
            // The first entry of a list comes from the proxy nearest to the client.
            let first = || value.to_str().unwrap_or_default().split(',').next().unwrap_or_default();
            if name == HOST {
                front.host.get_or_insert_with(|| value.clone());
            } else if name == FORWARDED_PROTO {
                front.https |= first().trim().eq_ignore_ascii_case("https");
            } else if name == FORWARDED {
                front.https |=
                    first().to_ascii_lowercase().replace('"', "").contains("proto=https");
            }
        }
        front
    }

    /// `rest` is what follows a URL's host. Without a usable `Host`, the result is relative.
    fn url(&self, rest: &[u8]) -> Vec<u8> {
        let host = self.host.as_ref().map(HeaderValue::as_bytes);
        match host.filter(|host| Authority::try_from(*host).is_ok() && !host.contains(&b'@')) {
            Some(host) => {
                [if self.https { &b"https://"[..] } else { b"http://" }, host, rest].concat()
            }
            // Two leading slashes would start a host's name.
            None if rest.starts_with(b"//") => [b"/.", rest].concat(),
            None if rest.starts_with(b"/") => rest.to_vec(),
            None => [b"/", rest].concat(),
        }
    }
}

/// `base_url` is Clear's.
pub fn rewrite(headers: &mut HeaderMap, base_url: &str, front: &Front) {
    let has_links = |name: &HeaderName| matches!(*name, LOCATION | CONTENT_LOCATION | LINK);
    for (name, value) in headers.iter_mut().filter(|(name, _)| has_links(name)) {
        let Some(origin) = Origin::of(base_url) else { return };
        let rewrite = |text: &[u8]| origin.rewrite(text, front).unwrap_or_else(|| text.into());
        let rewritten = match *name {
            // Each URL stands between `<` and `>`.
            LINK => {
                value.as_bytes().split_inclusive(|&byte| byte == b'<').flat_map(rewrite).collect()
            }
            _ => rewrite(value.as_bytes()),
        };
        if let Ok(rewritten) = HeaderValue::try_from(rewritten) {
            *value = rewritten;
        }
    }
}

impl Origin {
    fn of(base_url: &str) -> Option<Self> {
        let url: Uri = base_url.parse().ok()?;
        Some(Self { https: url.scheme_str()? == "https", authority: url.authority()?.clone() })
    }

    /// `None` unless `text` starts with a URL on this origin.
    fn rewrite(&self, text: &[u8], front: &Front) -> Option<Vec<u8>> {
        let (scheme, default_port) =
            if self.https { (&b"https:"[..], 443) } else { (&b"http:"[..], 80) };
        let has_scheme =
            text.get(..scheme.len()).is_some_and(|start| start.eq_ignore_ascii_case(scheme));
        let text = text[if has_scheme { scheme.len() } else { 0 }..].strip_prefix(b"//")?;
        let end = text.iter().position(|byte| b"/?#>".contains(byte)).unwrap_or(text.len());
        let (named, own) = (Authority::try_from(&text[..end]).ok()?, &self.authority);
        let port = |authority: &Authority| authority.port_u16().unwrap_or(default_port);
        let is_own = named.host().eq_ignore_ascii_case(own.host()) && port(&named) == port(own);
        is_own.then(|| front.url(&text[end..]))
    }
}
