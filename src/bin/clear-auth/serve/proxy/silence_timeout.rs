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
    client_timeout: Duration,
}

impl<S> SilenceTimeout<S> {
    pub fn new(inner: S, limit: Duration, client_timeout: Duration) -> Self {
        Self { inner, limit, client_timeout }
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
        let (limit, since) = (self.limit, SilentSince(Arc::new(Instant::now().into())));
        let mut silence = Silence { limit, since: since.clone(), timer: Box::pin(sleep(limit)) };
        let request = request.map(|body| match body.is_end_stream() {
            true => body,
            false => Body::new(WatchedUpload { body, since, client_timeout: self.client_timeout }),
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

/// Since when Clear is awaited. It lies ahead while the program is, for more of the request's body.
#[derive(Clone)]
struct SilentSince(Arc<Mutex<Instant>>);

impl SilentSince {
    fn lock(&self) -> MutexGuard<'_, Instant> {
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
            let deadline = *self.since.lock() + self.limit;
            if deadline <= now {
                return Poll::Ready(());
            }
            self.timer.as_mut().reset(deadline.min(now + self.limit));
        }
    }
}

/// The request's body. Clear may begin its answer early, so this can outlive the response's future.
struct WatchedUpload {
    body: Body,
    since: SilentSince,
    client_timeout: Duration,
}

impl http_body::Body for WatchedUpload {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let polled = Pin::new(&mut self.body).poll_frame(cx);
        // The program cannot take longer than its own limit. If that passes too, nothing is reading
        // this body: a retry is sending its copy first, and Clear has stopped taking it.
        let allowed = if polled.is_pending() { self.client_timeout } else { Duration::ZERO };
        *self.since.lock() = Instant::now() + allowed;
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
impl Drop for WatchedUpload {
    fn drop(&mut self) {
        let mut since = self.since.lock();
        *since = Instant::now().min(*since);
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
            let mut since = self.silence.since.lock();
            *since = Instant::now().max(*since);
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
        let result = async {
            SilenceTimeout::new(clear, LIMIT, 3 * LIMIT).oneshot(request).await?.collect().await
        };
        (
            result.await.err().map(|error| error.to_string()).unwrap_or_default(),
            start.elapsed().as_secs(),
        )
    }

    #[tokio::test(start_paused = true)]
    async fn an_upload_that_nothing_reads_on_is_not_awaited_for_ever() {
        let clear = service_fn(|mut request: Request| {
            assert!(request.frame().now_or_never().is_none());
            std::future::pending().map(move |()| Ok(Response::new(request.into_body())))
        });
        let (start, request) = (Instant::now(), Request::new(slow_body(&[1])));
        let call = SilenceTimeout::new(clear, LIMIT, 3 * LIMIT).oneshot(request);
        assert!(tokio::time::timeout(9 * LIMIT, call).await.unwrap().is_err());
        assert_eq!(start.elapsed(), 4 * LIMIT);
    }

    #[tokio::test(start_paused = true)]
    async fn only_clears_own_silence_counts() {
        assert_eq!(call(&[25, 25], 9, &[9, 9]).await, (String::new(), 77));
        assert_eq!(call(&[25], 99, &[]).await, ("Clear gave no answer within 10s".into(), 35));
        assert_eq!(call(&[], 9, &[9, 99]).await, ("Clear's answer stalled for 10s".into(), 28));
    }
}
