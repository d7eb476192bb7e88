//! Recorded bytes.
//!
//! They are copied. Keeping the frames would cost a handle for each tiny one, and could pin a far
//! larger buffer that a frame is a slice of.

use std::collections::VecDeque;

use bytes::Bytes;

const CHUNK: usize = 64 * 1024;

#[derive(Default)]
pub(super) struct Chunks {
    chunks: VecDeque<Vec<u8>>,
    len: usize,
}

impl Chunks {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn push(&mut self, mut data: &[u8]) {
        self.len += data.len();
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
    }

    pub fn pop(&mut self) -> Option<Bytes> {
        let chunk = self.chunks.pop_front()?;
        self.len -= chunk.len();
        Some(chunk.into())
    }
}
