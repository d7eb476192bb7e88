//! Refuses the methods and targets that name no call to Clear.

use http::Method;

use crate::serve::message::{Refusal, Request};

pub fn check_method(request: Request) -> Result<Request, Refusal> {
    match request.method() {
        &Method::CONNECT => Err(Refusal::Tunnel),
        // The answer to TRACE is the request as Clear got it, token and all.
        method if method.as_str().eq_ignore_ascii_case("TRACE") => Err(Refusal::Trace),
        _ => Ok(request),
    }
}

/// The client sends a bare path to the base URL's origin, so the target then cannot choose another.
pub fn keep_only_path(mut request: Request) -> Result<Request, Refusal> {
    let target = request.uri();
    // A whole URL as the target overrides `Host` (RFC 9112, section 3.2.2), and links in the answer
    // are built from that header.
    if let (Some(_), Some(authority)) = (target.scheme(), target.authority()) {
        let host = authority.as_str().try_into().map_err(|_| Refusal::NotAPath)?;
        let query = target.query().map(|query| format!("?{query}")).unwrap_or_default();
        let path = format!("{}{query}", target.path()).parse().map_err(|_| Refusal::NotAPath)?;
        *request.uri_mut() = path;
        request.headers_mut().insert(http::header::HOST, host);
    }
    let is_path = request.uri().authority().is_none() && request.uri().path().starts_with('/');
    if is_path { Ok(request) } else { Err(Refusal::NotAPath) }
}
