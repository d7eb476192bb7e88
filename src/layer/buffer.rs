//! Keeps a request's headers for the retry.
//!
//! Almost no copy is ever used, so it is made as cheaply as possible: as bytes in one reused buffer.
//! Cloning the headers could take an allocation or an atomic operation for each.

use std::{cell::Cell, mem};

use http::{HeaderMap, HeaderName, HeaderValue};

use crate::error::Error;

/// Enough for most requests.
const CAPACITY: usize = 512;

thread_local! {
    /// The buffer of the last request to finish on this thread, for the next to use.
    static IDLE: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

// No header can hold these.
const PLAIN: u8 = 0;
const SENSITIVE: u8 = 1;
const END: u8 = b'\n';

pub(crate) struct Buffer(Vec<u8>);

impl Buffer {
    #[inline(always)]
    pub fn new() -> Self {
        let mut bytes = IDLE.try_with(Cell::take).unwrap_or_default();
        bytes.clear();
        bytes.reserve(CAPACITY);
        Self(bytes)
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    /// Gives the offset of its end.
    #[inline(always)]
    pub fn push(&mut self, text: &str) -> usize {
        self.0.extend_from_slice(text.as_bytes());
        self.0.len()
    }

    /// Each is written as its name, `PLAIN` or `SENSITIVE`, its value and `END`.
    #[inline(always)]
    pub fn push_headers(&mut self, headers: &HeaderMap) {
        for (name, value) in headers {
            self.0.extend_from_slice(name.as_ref());
            self.0.push(if value.is_sensitive() { SENSITIVE } else { PLAIN });
            self.0.extend_from_slice(value.as_bytes());
            self.0.push(END);
        }
    }

    /// The headers that were pushed last, from the offset `start`.
    pub fn headers(&self, start: usize) -> Result<HeaderMap, Error> {
        let mut headers = HeaderMap::new();
        let mut lines = self.0[start..].split(|&byte| byte == END).filter(|line| !line.is_empty());
        let decoded = lines.try_for_each(|line| {
            let mark = line.iter().position(|byte| [PLAIN, SENSITIVE].contains(byte))?;
            let name = HeaderName::from_lowercase(&line[..mark]).ok()?;
            let mut value = HeaderValue::from_bytes(&line[mark + 1..]).ok()?;
            value.set_sensitive(line[mark] == SENSITIVE);
            headers.try_append(name, value).ok().map(drop)
        });
        decoded
            .map(|()| headers)
            .ok_or_else(|| Error::config("the request", "has a malformed header"))
    }
}

impl Drop for Buffer {
    #[inline]
    fn drop(&mut self) {
        let _ = IDLE.try_with(|idle| idle.set(mem::take(&mut self.0)));
    }
}
