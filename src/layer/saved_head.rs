//! A copy of everything in a request but its body, kept for the retry.
//!
//! Cloning an `http::request::Parts` would be simpler, but allocates for every request. So the URI
//! and the headers are written into a reused [`HeadBuffer`], and parsed again only for a retry.

use http::{Extensions, Method, Request, Uri, Version, uri::Scheme};

use super::head_buffer::HeadBuffer;
use crate::error::Error;

pub(crate) struct SavedHead {
    pub method: Method,
    version: Version,
    https: bool,
    extensions: Extensions,
    /// The authority, the path, any `?query` and then the headers. The offsets below divide them.
    buffer: HeadBuffer,
    path_start: usize,
    path_end: usize,
    uri_end: usize,
}

impl SavedHead {
    /// Copies the head of `request`, whose URI must be absolute with http or https as its scheme.
    #[inline]
    pub fn of<B>(request: &Request<B>) -> Self {
        let (uri, mut buffer) = (request.uri(), HeadBuffer::new());
        let path_start = buffer.push(uri.authority().map_or("", |authority| authority.as_str()));
        let path_end = buffer.push(uri.path());
        let uri_end = uri.query().map_or(path_end, |query| {
            buffer.push("?");
            buffer.push(query)
        });
        buffer.push_headers(request.headers());
        Self {
            method: request.method().clone(),
            version: request.version(),
            https: matches!(uri.scheme_str(), Some("https")),
            extensions: request.extensions().clone(),
            buffer,
            path_start,
            path_end,
            uri_end,
        }
    }

    #[inline]
    pub fn path(&self) -> &[u8] {
        &self.buffer.bytes()[self.path_start..self.path_end]
    }

    /// Whether the saved request was for exactly this URI.
    #[cfg(feature = "tower-http")]
    pub fn has_uri(&self, uri: &Uri) -> bool {
        let bytes = self.buffer.bytes();
        let query = bytes[self.path_end..self.uri_end].strip_prefix(b"?");
        self.https == (uri.scheme() == Some(&Scheme::HTTPS))
            && uri.authority().map(|authority| authority.as_str().as_bytes())
                == Some(&bytes[..self.path_start])
            && uri.path().as_bytes() == self.path()
            && uri.query().map(str::as_bytes) == query
    }

    /// Rebuilds the request, with no body.
    pub fn restore(&self) -> Result<Request<()>, Error> {
        let scheme = if self.https { Scheme::HTTPS } else { Scheme::HTTP };
        let uri = [scheme.as_str().as_bytes(), b"://", &self.buffer.bytes()[..self.uri_end]];
        let mut request = Request::new(());
        *request.uri_mut() = Uri::try_from(uri.concat())
            .map_err(|_| Error::config("the request", "has a malformed URI"))?;
        *request.method_mut() = self.method.clone();
        *request.version_mut() = self.version;
        *request.headers_mut() = self.buffer.headers(self.uri_end)?;
        *request.extensions_mut() = self.extensions.clone();
        Ok(request)
    }
}

#[cfg(test)]
mod tests {
    use http::{HeaderName, HeaderValue};
    use proptest::prelude::*;

    use super::*;
    use crate::util::property;

    proptest! {
        #![proptest_config(property::config())]

        #[test]
        fn any_head_is_restored_exactly(
            method in "GET|PUT|[A-Za-z!*+.^_|~-]{1,20}",
            uri in "https?://(me:pw@)?(Clear\\.test|\\[::1\\])(:443)?(/[!$-;=@-_a-~é]{0,9})?(\\?[!$-;=?-~]{0,9})?",
            headers in prop::collection::vec(
                ("[ab]|[-!#-'*+.^-z|~0-9]{1,9}", "[\t -~é]{0,300}", any::<bool>()),
                0..8,
            ),
        ) {
            let mut request = Request::builder().method(&*method).uri(uri).body(()).unwrap();
            for (name, value, sensitive) in headers {
                let mut value = HeaderValue::from_bytes(value.as_bytes()).unwrap();
                value.set_sensitive(sensitive);
                request.headers_mut().append(HeaderName::try_from(name).unwrap(), value);
            }
            let saved = SavedHead::of(&request);
            let restored = saved.restore().unwrap();

            prop_assert_eq!(saved.path(), request.uri().path().as_bytes());
            prop_assert_eq!(restored.headers(), request.headers());
            // `Debug` shows the URI's spelling, the headers' order and which are sensitive.
            prop_assert_eq!(format!("{restored:?}"), format!("{request:?}"));
        }
    }
}
