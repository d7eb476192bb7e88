//! A connection that still delivers the server's answer after a write has failed.
//!
//! A server may refuse a large upload with a 401 or a 413, and close without reading the rest. Our
//! next write then fails, while the answer sits unread in the socket. hyper gives up at the first
//! write error, so the answer would be lost, and with it the retry on a new token. [`Stream`] holds
//! such an error back until everything that the server sent has been read.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf},
    time::{Sleep, sleep},
};

/// Ends the wait if hyper never reads to the end, as when stray bytes follow the answer.
const HOLD_LIMIT: Duration = Duration::from_secs(60);
/// hyper doubles its buffer, up to 400 KiB, whenever a read fills it. With reads of at most this size
/// the buffer stays small, and still grows to hold a large head.
const READ_LIMIT: u64 = 8 * 1024;

pub(super) struct Stream<S> {
    inner: S,
    read_ended: bool,
    held: Option<(io::ErrorKind, Pin<Box<Sleep>>)>,
}

impl<S: Unpin> Stream<S> {
    pub fn new(inner: S) -> Self {
        Self { inner, read_ended: false, held: None }
    }

    /// Needs no waker for the end of reading, because hyper tries to write after every read.
    fn write_with<T>(
        &mut self,
        cx: &mut Context<'_>,
        write: impl FnOnce(Pin<&mut S>, &mut Context<'_>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        let (kind, limit) = match &mut self.held {
            Some(held) => held,
            None => match ready!(write(Pin::new(&mut self.inner), cx)) {
                Ok(written) => return Poll::Ready(Ok(written)),
                Err(error) => self.held.insert((error.kind(), Box::pin(sleep(HOLD_LIMIT)))),
            },
        };
        if !self.read_ended {
            ready!(limit.as_mut().poll(cx));
        }
        Poll::Ready(Err((*kind).into()))
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Stream<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        let result =
            ready!(Pin::new(&mut (&mut self.inner).take(READ_LIMIT)).poll_read(cx, buffer));
        self.read_ended = buffer.filled().len() == before;
        Poll::Ready(result)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Stream<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.write_with(cx, |inner, cx| inner.poll_write(cx, bytes))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.write_with(cx, |inner, cx| inner.poll_write_vectored(cx, slices))
    }

    fn is_write_vectored(&self) -> bool {
        self.inner.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.write_with(cx, S::poll_flush)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_shutdown(cx)
    }
}
