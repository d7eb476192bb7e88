//! A request's head: where it goes, and a copy of it for the retry.

use http::{
    Extensions, HeaderName, HeaderValue, Method, Request, Uri, Version, header, request::Parts,
};

use crate::{error::Error, origin::Origin};

/// Sends a request that has only a path to `origin`.
pub(super) fn resolve(parts: &mut Parts, origin: &Origin) -> Result<(), Error> {
    let unusable = || Error::config("the request", "has a URI that is neither absolute nor a path");
    if !parts.uri.path().starts_with('/') {
        return Err(unusable());
    }
    let mut uri = std::mem::take(&mut parts.uri).into_parts();
    uri.scheme = Some(origin.scheme().clone());
    uri.authority = Some(origin.authority().clone());
    parts.uri = Uri::from_parts(uri).map_err(|_| unusable())?;
    // A request that a server passes on still names that server.
    if let Some(host) = parts.headers.get_mut(header::HOST) {
        *host = origin.authority().as_str().try_into().map_err(|_| unusable())?;
    }
    Ok(())
}

pub(super) struct SavedHead {
    method: Method,
    pub uri: Uri,
    version: Version,
    /// A list takes one allocation where a map takes two, and is seldom needed again.
    headers: Vec<(HeaderName, HeaderValue)>,
    extensions: Extensions,
}

impl SavedHead {
    #[inline]
    pub fn of(parts: &Parts) -> Self {
        let mut headers = Vec::with_capacity(parts.headers.len());
        headers.extend(parts.headers.iter().map(|(name, value)| (name.clone(), value.clone())));
        Self {
            method: parts.method.clone(),
            uri: parts.uri.clone(),
            version: parts.version,
            headers,
            extensions: parts.extensions.clone(),
        }
    }

    pub fn restore<B>(&self, body: B) -> Result<Request<B>, Error> {
        let mut request = Request::new(body);
        *request.method_mut() = self.method.clone();
        *request.uri_mut() = self.uri.clone();
        *request.version_mut() = self.version;
        *request.extensions_mut() = self.extensions.clone();
        for (name, value) in &self.headers {
            let appended = request.headers_mut().try_append(name, value.clone());
            appended.map_err(|_| Error::config("the request", "has too many headers to copy"))?;
        }
        Ok(request)
    }
}
