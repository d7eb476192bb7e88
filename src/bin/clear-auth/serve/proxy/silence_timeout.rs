//! Limits how long Clear may be silent, before its answer or during it.
//!
//! A plain timeout would cut off a long upload or download that is going well. So the time starts
//! again whenever Clear takes some of the request's body or sends some of its own, and it does not run
//! while the gateway waits for the program.

use std::{
    future::poll_fn,
    io,
    pin::Pin,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use futures_util::FutureExt;
use http_body::{Body as _, Frame, SizeHint};
use tokio::time::{Instant, Sleep, sleep};
use tower::{BoxError, Service};

use crate::serve::message::{Body, Request, Response, ResponseFuture, Step};

#[derive(Clone)]
pub struct SilenceTimeout<S> {
    inner: S,
    limit: Duration,
}

impl<S> SilenceTimeout<S> {
    pub fn new(inner: S, limit: Duration) -> Self {
        Self { inner, limit }
    }
}

impl<S: Step> Service<Request> for SilenceTimeout<S> {
    type Response = Response;
    type Error = BoxError;
    type Future = ResponseFuture;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: Request) -> ResponseFuture {
        let (limit, since) = (self.limit, SilentSince(Arc::new(Some(Instant::now()).into())));
        let mut silence = Silence { limit, since: since.clone(), timer: Box::pin(sleep(limit)) };
        let request = request.map(|body| match body.is_end_stream() {
            true => body,
            false => Body::new(Upload { body, since }),
        });
        let mut response = self.inner.call(request).boxed();
        Box::pin(async move {
            let response = poll_fn(|cx| match response.as_mut().poll(cx) {
                Poll::Pending => silence.poll_too_long(cx).map(|()| {
                    let message = format!("Clear gave no answer within {limit:?}");
                    Err(io::Error::new(io::ErrorKind::TimedOut, message).into())
                }),
                ready => ready,
            })
            .await?;
            Ok(response.map(|body| Body::new(Download { body, silence, is_waiting: false })))
        })
    }
}

/// Since when Clear is awaited. `None` while the program is, for more of the request's body.
#[derive(Clone)]
struct SilentSince(Arc<Mutex<Option<Instant>>>);

impl SilentSince {
    fn lock(&self) -> MutexGuard<'_, Option<Instant>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

struct Silence {
    limit: Duration,
    since: SilentSince,
    /// Never later than the deadline. It is moved only when it fires, and not for every frame.
    timer: Pin<Box<Sleep>>,
}

impl Silence {
    fn poll_too_long(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        loop {
            ready!(self.timer.as_mut().poll(cx));
            let now = Instant::now();
            let deadline = self.since.lock().unwrap_or(now) + self.limit;
            if deadline <= now {
                return Poll::Ready(());
            }
            self.timer.as_mut().reset(deadline);
        }
    }
}

/// The request's body. Clear may begin its answer early, so this can outlive the response's future.
struct Upload {
    body: Body,
    since: SilentSince,
}

impl http_body::Body for Upload {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let polled = Pin::new(&mut self.body).poll_frame(cx);
        *self.since.lock() = polled.is_ready().then(Instant::now);
        polled
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

/// Once hyper has given up on the body, the program is no longer awaited.
impl Drop for Upload {
    fn drop(&mut self) {
        self.since.lock().get_or_insert_with(Instant::now);
    }
}

/// The answer's body.
struct Download {
    body: Body,
    silence: Silence,
    /// False from a frame until the next is asked for, so that a slow reader is not blamed on Clear.
    is_waiting: bool,
}

impl http_body::Body for Download {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        if let Poll::Ready(frame) = Pin::new(&mut self.body).poll_frame(cx) {
            self.is_waiting = false;
            return Poll::Ready(frame);
        }
        if !self.is_waiting {
            self.is_waiting = true;
            if let Some(since) = &mut *self.silence.since.lock() {
                *since = Instant::now();
            }
        }
        ready!(self.silence.poll_too_long(cx));
        Poll::Ready(Some(
            Err(format!("Clear's answer stalled for {:?}", self.silence.limit).into()),
        ))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

#[cfg(test)]
mod tests {
    use futures_util::{StreamExt, stream};
    use http_body_util::{BodyExt, StreamBody};
    use tower::{ServiceExt, service_fn};

    use super::*;

    const LIMIT: Duration = Duration::from_secs(10);

    /// Gives a frame after each pause, in seconds.
    fn slow_body(pauses: &'static [u64]) -> Body {
        Body::new(StreamBody::new(stream::iter(pauses).then(async |&seconds| {
            sleep(Duration::from_secs(seconds)).await;
            Ok(Frame::data(Bytes::from("a")))
        })))
    }

    /// How a call ends, and when, if Clear takes the whole upload and answers `delay` seconds later.
    async fn call(upload: &'static [u64], delay: u64, download: &'static [u64]) -> (String, u64) {
        let clear = service_fn(move |request: Request| {
            request.collect().then(async move |_| {
                sleep(Duration::from_secs(delay)).await;
                Ok(Response::new(slow_body(download)))
            })
        });
        let (start, request) = (Instant::now(), Request::new(slow_body(upload)));
        let result =
            async { SilenceTimeout::new(clear, LIMIT).oneshot(request).await?.collect().await };
        (
            result.await.err().map(|error| error.to_string()).unwrap_or_default(),
            start.elapsed().as_secs(),
        )
    }

    #[tokio::test(start_paused = true)]
    async fn only_clears_own_silence_counts() {
        assert_eq!(call(&[25, 25], 9, &[9, 9]).await, (String::new(), 77));
        assert_eq!(call(&[25], 99, &[]).await, ("Clear gave no answer within 10s".into(), 35));
        assert_eq!(call(&[], 9, &[9, 99]).await, ("Clear's answer stalled for 10s".into(), 28));
    }
}
