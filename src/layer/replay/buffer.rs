//! The copy of what the first try has read of a body, which the retry reads back in order.
//!
//! A stream's bytes are copied into chunks. Keeping its frames instead would make the limit
//! meaningless: each tiny frame would cost a handle larger than its data, and a frame can be a slice
//! that keeps a far larger allocation alive.
//!
//! A body that consists of a single frame is in memory already. It is shared rather than copied,
//! and no limit applies to it.

use std::collections::VecDeque;

use bytes::Bytes;
use http::HeaderMap;
use http_body::Frame;

use super::process_limit::Reservation;

const CHUNK: usize = 16 * 1024;

#[derive(Default)]
pub(super) struct Buffer {
    /// The only frame of a single-frame body.
    whole: Option<Bytes>,
    chunks: VecDeque<Vec<u8>>,
    /// The chunks' total length, reserved from the process's limit.
    copied: Reservation,
    trailers: Option<HeaderMap>,
}

/// The limit that a frame did not fit under.
#[derive(Clone, Copy)]
pub(super) enum Overflow {
    Body,
    Process,
}

impl Buffer {
    pub fn len(&self) -> usize {
        self.whole.as_ref().map_or(0, Bytes::len) + self.copied.len()
    }

    pub fn has_trailers(&self) -> bool {
        self.trailers.is_some()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0 && !self.has_trailers()
    }

    /// Appends a frame. `last` says that the body ends with it, and `limit` is the one for this body.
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

    /// Removes the oldest data, or the trailers once no data is left.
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
