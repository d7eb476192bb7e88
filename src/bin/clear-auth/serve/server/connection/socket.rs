//! The client's TCP socket, beneath any TLS. It reports to the connection's [`Activity`], and does
//! the things that hyper cannot: notice a hang-up, and end with a reset.

use std::{
    io,
    pin::Pin,
    sync::{Mutex, MutexGuard, PoisonError},
    task::{Context, Poll},
    time::Duration,
};

use futures_util::FutureExt;
use socket2::SockRef;
use tokio::{
    io::{AsyncRead, AsyncWrite, Interest, ReadBuf},
    net::TcpStream,
};

use super::Activity;

/// The most that may wait unsent in the socket. Linux would otherwise take megabytes, and accept no
/// more until a third of them had been read. A slow reader would look as if it had stopped.
#[cfg(any(target_os = "android", target_os = "linux"))]
const UNSENT_LIMIT: u32 = 16 * 1024;

/// Read and written through a shared reference, so that the connection can still reach it while
/// hyper has it. Only one task ever takes the lock.
pub(super) struct Socket {
    state: Mutex<State>,
    pub activity: Activity,
}

struct State {
    tcp: TcpStream,
    /// Whether [`Socket::probe`] has already sent the first byte of the next write.
    probed: bool,
}

impl Socket {
    pub fn new(tcp: TcpStream) -> Self {
        let _ = tcp.set_nodelay(true);
        #[cfg(any(target_os = "android", target_os = "linux"))]
        let _ = SockRef::from(&tcp).set_tcp_notsent_lowat(UNSENT_LIMIT);
        Self { state: Mutex::new(State { tcp, probed: false }), activity: Activity::new() }
    }

    /// Whether the client has said that it will send nothing more.
    pub fn is_read_closed(&self) -> bool {
        let ready = self.state().tcp.ready(Interest::READABLE).now_or_never();
        ready.is_some_and(|ready| ready.map_or(true, |it| it.is_read_closed()))
    }

    /// Finds out whether a client that has stopped sending is still there. Only for plain HTTP, and
    /// only while an answer is awaited.
    ///
    /// A client that has hung up looks just like one that has shut its sending side and waits, until
    /// we write something: the first replies with a reset. Every answer starts with the `H` of
    /// `HTTP`, so that byte is sent early, and a later call sees the reset as an error.
    pub fn probe(&self) -> io::Result<()> {
        let mut state = self.state();
        if let Some(error) = state.tcp.take_error()? {
            return Err(error);
        }
        if !state.probed {
            match state.tcp.try_write(b"H") {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                written => state.probed = written? == 1,
            }
        }
        Ok(())
    }

    /// Chooses whether closing the socket, even by the process's death, is an error to the client.
    pub fn set_reset_on_close(&self, reset: bool) {
        let _ = SockRef::from(&self.state().tcp).set_linger(reset.then_some(Duration::ZERO));
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl AsyncRead for &Socket {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let polled = Pin::new(&mut self.state().tcp).poll_read(cx, buffer);
        if polled.is_ready() {
            self.activity.note_read();
        }
        polled
    }
}

impl AsyncWrite for &Socket {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let mut state = self.state();
        if state.probed && !bytes.is_empty() {
            state.probed = false;
            return Poll::Ready(Ok(1));
        }
        let polled = Pin::new(&mut state.tcp).poll_write(cx, bytes);
        self.activity.note_write(polled.is_pending());
        polled
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    /// A shutdown means that the last answer was written whole, so no reset must follow it.
    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.set_reset_on_close(false);
        Pin::new(&mut self.state().tcp).poll_shutdown(cx)
    }
}
