//! An origin: a scheme, a host and a port.
//!
//! A credential may be sent only to the origins that it is meant for, so comparing two origins is a
//! security check. It must accept every spelling of the same origin, and nothing else.

use std::{fmt, net::IpAddr};

use http::{
    HeaderValue, Uri,
    uri::{Authority, Scheme},
};

/// An `http` or `https` origin in normal form: lower case, with no default port.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Origin {
    https: bool,
    authority: Authority,
    /// The authority again, ready for a `Host` header.
    host_header: HeaderValue,
    port: u16,
}

impl Origin {
    /// `None` unless `uri` is an absolute `http` or `https` URI with a valid port.
    pub fn of(uri: &Uri) -> Option<Self> {
        let https = match uri.scheme_str()? {
            "https" => true,
            "http" => false,
            _ => return None,
        };
        let default_port = default_port(https);
        let port = port_of(uri.authority()?, default_port)?;
        let host = uri.host().filter(|host| !host.is_empty())?;
        let mut authority = host.to_ascii_lowercase();
        if port != default_port {
            authority = format!("{authority}:{port}");
        }
        Some(Self {
            https,
            host_header: authority.parse().ok()?,
            authority: authority.parse().ok()?,
            port,
        })
    }

    pub fn scheme(&self) -> Scheme {
        if self.https { Scheme::HTTPS } else { Scheme::HTTP }
    }

    pub fn authority(&self) -> &Authority {
        &self.authority
    }

    pub fn host_header(&self) -> &HeaderValue {
        &self.host_header
    }

    pub fn is_https(&self) -> bool {
        self.https
    }

    pub fn is_loopback(&self) -> bool {
        let host = self.authority.host().trim_matches(['[', ']']);
        host == "localhost" || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
    }

    /// Whether a request with this scheme and authority goes to this origin.
    #[inline]
    pub fn matches(&self, scheme: &str, authority: &str) -> bool {
        matches!((scheme, self.https), ("https", true) | ("http", false))
            && (authority == self.authority.as_str() || self.is_other_spelling(authority))
    }

    /// Whether `authority` names this origin in another letter case, or with its default port.
    fn is_other_spelling(&self, authority: &str) -> bool {
        Authority::try_from(authority).is_ok_and(|authority| {
            let port = port_of(&authority, default_port(self.https));
            port == Some(self.port) && authority.host().eq_ignore_ascii_case(self.authority.host())
        })
    }
}

fn default_port(https: bool) -> u16 {
    if https { 443 } else { 80 }
}

/// Returns `None` for an invalid port, such as 65979. `Authority::port` would report that as no
/// port, which would make the origin match the one on the default port.
fn port_of(authority: &Authority, default: u16) -> Option<u16> {
    let host_and_port = authority.as_str().rsplit('@').next()?;
    match host_and_port.strip_prefix(authority.host())? {
        "" | ":" => Some(default),
        _ => authority.port_u16(),
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}", self.scheme(), self.authority)
    }
}
