//! A reusable byte buffer that keeps a request's URI and headers for the retry.
//!
//! Every request is copied, and almost no copy is ever used, so copying must be cheap and restoring
//! need not be. Cloning a `HeaderMap` takes two allocations, and an allocation or an atomic operation
//! for each header. Writing the headers into a buffer that the last request left behind takes none,
//! or one if that buffer is in use.

use std::{cell::Cell, mem};

use http::{HeaderMap, HeaderName, HeaderValue};

use crate::error::Error;

/// Enough for most requests.
const CAPACITY: usize = 512;

thread_local! {
    /// The buffer of the last request to finish on this thread, for the next to use.
    static IDLE: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

// Separators. The `http` crate allows none of these bytes in a header's name or value.
const PLAIN: u8 = 0;
const SENSITIVE: u8 = 1;
const END: u8 = b'\n';

pub(crate) struct HeadBuffer(Vec<u8>);

impl HeadBuffer {
    #[inline]
    pub fn new() -> Self {
        // `try_with`, because `with` would panic on a thread that is shutting down.
        let mut bytes = IDLE.try_with(Cell::take).unwrap_or_default();
        bytes.clear();
        bytes.reserve(CAPACITY);
        Self(bytes)
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    /// Appends `text`, and returns the offset at which it ends.
    #[inline]
    pub fn push(&mut self, text: &str) -> usize {
        self.0.extend_from_slice(text.as_bytes());
        self.0.len()
    }

    /// Appends each header as its name, `PLAIN` or `SENSITIVE`, its value and `END`.
    #[inline]
    pub fn push_headers(&mut self, headers: &HeaderMap) {
        for (name, value) in headers {
            self.0.extend_from_slice(name.as_ref());
            self.0.push(if value.is_sensitive() { SENSITIVE } else { PLAIN });
            self.0.extend_from_slice(value.as_bytes());
            self.0.push(END);
        }
    }

    /// Parses the headers back. They must run from the offset `start` to the end of the buffer.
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

impl Drop for HeadBuffer {
    #[inline]
    fn drop(&mut self) {
        let _ = IDLE.try_with(|idle| idle.set(mem::take(&mut self.0)));
    }
}
