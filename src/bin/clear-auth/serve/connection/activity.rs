//! What a connection is waiting for, and since when.
//!
//! hyper has one time limit for both an idle connection and a slow request head, and none for a
//! client that stops reading. So the connection's stream and its requests note their progress here,
//! and the connection looks at it on a timer. A request itself sets no timer for this.

use std::{
    io,
    pin::Pin,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    task::{Context, Poll},
    time::{Duration, Instant},
};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// Longer than a load balancer's usual 60 s, so that it is the one to close.
const IDLE_LIMIT: Duration = Duration::from_secs(75);

#[derive(Clone)]
pub struct Activity(Arc<Mutex<State>>);

struct State {
    /// How many [`Busy`] guards there are.
    busy: usize,
    idle_since: Instant,
    head_since: Option<Instant>,
    blocked_since: Option<Instant>,
    body_unread: bool,
}

/// Marks a request, or one of its bodies, as under way.
pub struct Busy(Activity);

pub enum Overdue {
    Idle,
    Head,
    Reading,
}

/// A stream that notes when a request's head begins, and when the client stops reading.
pub struct Watched<S> {
    pub stream: S,
    pub activity: Activity,
}

impl Activity {
    pub fn new() -> Self {
        // A client that connects and says nothing is a slow one.
        let now = Instant::now();
        Self(Arc::new(Mutex::new(State {
            busy: 0,
            idle_since: now,
            head_since: Some(now),
            blocked_since: None,
            body_unread: false,
        })))
    }

    pub fn busy(&self) -> Busy {
        let mut state = self.state();
        state.busy += 1;
        state.head_since = None;
        Busy(self.clone())
    }

    /// Whether the client may still be sending the last request's body.
    pub fn body_unread(&self) -> bool {
        self.state().body_unread
    }

    pub fn set_body_unread(&self, unread: bool) {
        self.state().body_unread = unread;
    }

    pub fn overdue(&self, head_limit: Duration, stall_limit: Duration) -> Option<Overdue> {
        let state = self.state();
        match (state.blocked_since, state.head_since) {
            (Some(since), _) => (since.elapsed() >= stall_limit).then_some(Overdue::Reading),
            _ if state.busy > 0 => None,
            (_, Some(since)) => (since.elapsed() >= head_limit).then_some(Overdue::Head),
            _ => (state.idle_since.elapsed() >= IDLE_LIMIT).then_some(Overdue::Idle),
        }
    }

    fn wrote<T>(&self, polled: Poll<T>) -> Poll<T> {
        let mut state = self.state();
        let since = state.blocked_since;
        state.blocked_since = polled.is_pending().then(|| since.unwrap_or_else(Instant::now));
        polled
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Busy {
    pub fn activity(&self) -> &Activity {
        &self.0
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        let mut state = self.0.state();
        state.busy -= 1;
        state.idle_since = Instant::now();
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Watched<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let polled = Pin::new(&mut self.stream).poll_read(cx, buffer);
        if polled.is_ready() {
            let mut state = self.activity.state();
            if state.busy == 0 {
                state.head_since.get_or_insert_with(Instant::now);
            }
        }
        polled
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Watched<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let polled = Pin::new(&mut self.stream).poll_write(cx, bytes);
        self.activity.wrote(polled)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        // hyper flushes only once all its writes are done, so this cannot hide a blocked one.
        let polled = Pin::new(&mut self.stream).poll_flush(cx);
        self.activity.wrote(polled)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let polled = Pin::new(&mut self.stream).poll_shutdown(cx);
        self.activity.wrote(polled)
    }
}
