//! The client's TCP socket, beneath any TLS. It reports to the connection's [`Activity`], and does
//! the things that hyper cannot: notice a hang-up, and end with a reset.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    task::{Context, Poll},
    time::Duration,
};

use futures_util::FutureExt;
use socket2::SockRef;
use tokio::{
    io::{AsyncRead, AsyncWrite, Interest, ReadBuf},
    net::TcpStream,
    time::Instant,
};

use super::{
    activity::{Activity, Phase},
    slots::Slot,
};

/// The most that may wait unsent in the socket. Linux would otherwise take megabytes, and accept no
/// more until a third of them had been read. A slow reader would look as if it had stopped.
#[cfg(any(target_os = "android", target_os = "linux"))]
const UNSENT_LIMIT: u32 = 16 * 1024;
/// An answer counts as stalled once nothing of it has been written for this long.
const STALL: Duration = Duration::from_secs(2);

/// Read and written through a shared reference, so that the connection can still reach it while
/// hyper has it. Only one task ever takes the lock.
pub(super) struct Socket {
    state: Mutex<State>,
    pub activity: Activity,
    pub slot: Arc<Slot>,
}

struct State {
    tcp: TcpStream,
    /// Whether the first byte of the next write has been sent already, to test the client.
    has_probed: bool,
    /// When something was last written, unless the client had already stopped sending by then.
    last_write_while_open: Option<Instant>,
}

impl Socket {
    pub fn new(tcp: TcpStream, slot: Slot) -> Self {
        let _ = tcp.set_nodelay(true);
        #[cfg(any(target_os = "android", target_os = "linux"))]
        let _ = SockRef::from(&tcp).set_tcp_notsent_lowat(UNSENT_LIMIT);
        let state = Mutex::new(State { tcp, has_probed: false, last_write_while_open: None });
        Self { state, activity: Activity::new(), slot: Arc::new(slot) }
    }

    /// Whether the client has left while its answer is awaited or stalled.
    ///
    /// A client that has hung up looks just like one that has shut its sending side and waits, until
    /// we write something: the first replies with a reset, which a later call sees as an error.
    pub fn has_hung_up(&self, is_tls: bool) -> bool {
        let mut state = self.state();
        match self.activity.unblocked_phase() {
            Some(Phase::AwaitingAnswer) if state.is_read_closed() => {
                is_tls || state.has_error() || state.probe().is_err()
            }
            // In the middle of an answer there is no byte to send early. But a client that shuts its
            // sending side does so right after its request, and not once the answer has begun.
            Some(Phase::SendingAnswer) if state.is_read_closed() => {
                state.has_error()
                    || state.last_write_while_open.is_some_and(|time| time.elapsed() >= STALL)
            }
            _ => false,
        }
    }

    /// Chooses whether closing the socket, even by the process's death, is an error to the client.
    pub fn set_reset_on_close(&self, reset: bool) {
        let _ = SockRef::from(&self.state().tcp).set_linger(reset.then_some(Duration::ZERO));
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
    /// Whether the client has said that it will send nothing more.
    fn is_read_closed(&self) -> bool {
        let ready = self.tcp.ready(Interest::READABLE).now_or_never();
        ready.is_some_and(|ready| ready.map_or(true, |ready| ready.is_read_closed()))
    }

    fn has_error(&self) -> bool {
        !matches!(self.tcp.take_error(), Ok(None))
    }

    /// Every answer in plain HTTP starts with an `H`, so that byte can be sent early.
    fn probe(&mut self) -> io::Result<()> {
        if !self.has_probed {
            match self.tcp.try_write(b"H") {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                written => self.has_probed = written? == 1,
            }
        }
        Ok(())
    }
}

impl AsyncRead for &Socket {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.state().tcp).poll_read(cx, buffer)
    }
}

impl AsyncWrite for &Socket {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let mut state = self.state();
        if state.has_probed && slices.iter().any(|slice| !slice.is_empty()) {
            state.has_probed = false;
            return Poll::Ready(Ok(1));
        }
        let polled = Pin::new(&mut state.tcp).poll_write_vectored(cx, slices);
        state.last_write_while_open = (!state.is_read_closed()).then(Instant::now);
        self.activity.note_write(polled.is_pending());
        polled
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// hyper and rustls flush only once they have written all that they had buffered.
    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.activity.note_flush() {
            self.slot.end_call();
        }
        Poll::Ready(Ok(()))
    }

    /// A shutdown means that the last answer was written whole, so no reset must follow it.
    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.set_reset_on_close(false);
        Pin::new(&mut self.state().tcp).poll_shutdown(cx)
    }
}
