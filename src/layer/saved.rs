//! A copy of a request's head, for the retry.
//!
//! Almost no copy is ever used, so it is made as cheaply as possible: as bytes in one buffer.
//! Cloning the URI and the headers could take an allocation or an atomic operation for each.

use std::{cell::Cell, mem, ops::Range};

use http::{Extensions, HeaderName, HeaderValue, Method, Request, Uri, Version};

use crate::{error::Error, manager::Route};

/// Enough for most heads.
const CAPACITY: usize = 512;

thread_local! {
    /// The buffer of the last request to finish on this thread, for the next to use.
    static IDLE: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

// No URI, method or header can hold these.
const PLAIN: u8 = 0;
const SENSITIVE: u8 = 1;
const END: u8 = b'\n';

pub(super) struct SavedHead {
    version: Version,
    extensions: Extensions,
    /// Lines that close with `END`: the URI, the method, and for each header its name, `PLAIN` or
    /// `SENSITIVE`, and its value.
    bytes: Vec<u8>,
    path: Range<usize>,
    method: Range<usize>,
}

impl SavedHead {
    /// The request's URI must be absolute, with http or https as its scheme.
    #[inline(always)]
    pub fn of<B>(request: &Request<B>) -> Self {
        let (uri, mut bytes) = (request.uri(), IDLE.try_with(Cell::take).unwrap_or_default());
        bytes.clear();
        bytes.reserve(CAPACITY);
        match uri.scheme_str() {
            Some("https") => bytes.extend_from_slice(b"https://"),
            _ => bytes.extend_from_slice(b"http://"),
        }
        bytes.extend_from_slice(uri.authority().map_or("", |it| it.as_str()).as_bytes());
        let start = bytes.len();
        bytes.extend_from_slice(uri.path().as_bytes());
        let path = start..bytes.len();
        if let Some(query) = uri.query() {
            bytes.push(b'?');
            bytes.extend_from_slice(query.as_bytes());
        }
        bytes.push(END);
        let start = bytes.len();
        bytes.extend_from_slice(request.method().as_str().as_bytes());
        let method = start..bytes.len();
        bytes.push(END);

        for (name, value) in request.headers() {
            bytes.extend_from_slice(name.as_ref());
            bytes.push(if value.is_sensitive() { SENSITIVE } else { PLAIN });
            bytes.extend_from_slice(value.as_bytes());
            bytes.push(END);
        }
        Self {
            version: request.version(),
            extensions: request.extensions().clone(),
            bytes,
            path,
            method,
        }
    }

    #[inline]
    pub fn route(&self) -> Route<'_> {
        Route { method: &self.bytes[self.method.clone()], path: &self.bytes[self.path.clone()] }
    }

    pub fn restore<B>(&self, body: B) -> Result<Request<B>, Error> {
        let mut request = Request::new(body);
        *request.version_mut() = self.version;
        *request.extensions_mut() = self.extensions.clone();
        self.decode(&mut request)
            .ok_or_else(|| Error::config("the request", "has a malformed URI or header"))?;
        Ok(request)
    }

    fn decode<B>(&self, request: &mut Request<B>) -> Option<()> {
        let mut lines = self.bytes.strip_suffix(&[END])?.split(|&byte| byte == END);
        *request.uri_mut() = Uri::try_from(lines.next()?).ok()?;
        *request.method_mut() = Method::from_bytes(lines.next()?).ok()?;
        for line in lines {
            let mark = line.iter().position(|byte| [PLAIN, SENSITIVE].contains(byte))?;
            let name = HeaderName::from_lowercase(&line[..mark]).ok()?;
            let mut value = HeaderValue::from_bytes(&line[mark + 1..]).ok()?;
            value.set_sensitive(line[mark] == SENSITIVE);
            request.headers_mut().try_append(name, value).ok()?;
        }
        Some(())
    }
}

impl Drop for SavedHead {
    #[inline]
    fn drop(&mut self) {
        let _ = IDLE.try_with(|idle| idle.set(mem::take(&mut self.bytes)));
    }
}

#[cfg(test)]
mod tests {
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
            let restored = saved.restore(()).unwrap();

            prop_assert_eq!(saved.route().path, request.uri().path().as_bytes());
            prop_assert_eq!(restored.headers(), request.headers());
            // `Debug` shows the URI's spelling, the headers' order and which are sensitive.
            prop_assert_eq!(format!("{restored:?}"), format!("{request:?}"));
        }
    }
}
