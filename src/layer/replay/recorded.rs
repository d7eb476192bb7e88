//! What has been sent of a body so far.
//!
//! A stream's bytes are copied. Keeping its frames would cost a handle for each tiny one, and could
//! pin a far larger buffer that a frame is a slice of. A body that is one frame is in memory already,
//! so it is shared instead, and no limit applies to it.

use std::collections::VecDeque;

use bytes::Bytes;
use http::HeaderMap;
use http_body::Frame;

use super::memory::Reservation;

const CHUNK: usize = 64 * 1024;

#[derive(Default)]
pub(super) struct Recorded {
    whole: Option<Bytes>,
    chunks: VecDeque<Vec<u8>>,
    /// As long as the chunks are together.
    copied: Reservation,
    trailers: Option<HeaderMap>,
}

/// Which limit a frame would have passed.
#[derive(Clone, Copy)]
pub(super) enum Overflow {
    Body,
    Process,
}

impl Recorded {
    pub fn len(&self) -> usize {
        self.whole.as_ref().map_or(0, Bytes::len) + self.copied.len()
    }

    pub fn has_trailers(&self) -> bool {
        self.trailers.is_some()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0 && !self.has_trailers()
    }

    pub fn push(&mut self, frame: &Frame<Bytes>, last: bool, limit: usize) -> Result<(), Overflow> {
        match frame.data_ref() {
            Some(data) if last && self.is_empty() => self.whole = Some(data.clone()),
            Some(data) if data.len() > limit - self.copied.len() => return Err(Overflow::Body),
            Some(data) => self.copy(data)?,
            None => {
                let trailers = frame.trailers_ref().cloned().unwrap_or_default();
                self.trailers.get_or_insert_default().extend(trailers);
            }
        }
        Ok(())
    }

    pub fn pop(&mut self) -> Option<Frame<Bytes>> {
        let data = self.whole.take().or_else(|| {
            let chunk = self.chunks.pop_front()?;
            self.copied.shrink(chunk.len());
            Some(chunk.into())
        });
        data.map(Frame::data).or_else(|| self.trailers.take().map(Frame::trailers))
    }

    fn copy(&mut self, mut data: &[u8]) -> Result<(), Overflow> {
        if !self.copied.grow(data.len()) {
            return Err(Overflow::Process);
        }
        while !data.is_empty() {
            match self.chunks.back_mut() {
                Some(open) if open.len() < CHUNK => {
                    let (fits, rest) = data.split_at(data.len().min(CHUNK - open.len()));
                    open.extend_from_slice(fits);
                    data = rest;
                }
                Some(_) => self.chunks.push_back(Vec::with_capacity(CHUNK)),
                // Most bodies are small, so the first chunk grows as needed.
                None => self.chunks.push_back(Vec::new()),
            }
        }
        Ok(())
    }
}
