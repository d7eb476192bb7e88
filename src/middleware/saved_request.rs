//! A copy of a reqwest request, kept for the retry.
//!
//! `Request::try_clone` is not enough, because it fails for a streamed body and clones the headers
//! for every request. So the request is saved in three parts: the headers in the layer's reusable
//! buffer, the body as shared bytes or as a recording, and the rest in a `Request` of its own.

use std::{future::poll_fn, mem, time::Duration};

use bytes::Bytes;
use futures_util::{FutureExt, future::BoxFuture};
use http::Uri;
use http_body_util::BodyExt;
use reqwest::{Body, Request, Response, Url};

use crate::{
    error::Error,
    layer::{
        Delivery, HeadBuffer, RedirectChain,
        replay::{self, Recording},
    },
    manager::TokenManager,
    policy::refusal::Route,
};

type Outcome = reqwest_middleware::Result<Response>;

/// The middleware's `replay_limit` and `replay_extensions` settings.
#[derive(Clone, Copy, Debug)]
pub(super) struct ReplayOptions {
    pub limit: usize,
    pub extensions: bool,
}

pub(super) struct SavedRequest {
    /// The request without its headers and body.
    request: Request,
    headers: HeadBuffer,
    body: Option<SavedBody>,
    pub redirects: RedirectChain,
}

enum SavedBody {
    InMemory(Bytes),
    Streamed(Recording),
}

impl SavedRequest {
    /// Copies `original`. A streamed body is replaced by one that records itself as it is sent.
    #[inline]
    pub fn of(original: &mut Request, replay: ReplayOptions) -> Self {
        let mut headers = HeadBuffer::new();
        headers.push_headers(original.headers());
        Self {
            request: if replay.extensions {
                copy_with_extensions(original)
            } else {
                copy_without_extensions(original)
            },
            headers,
            body: original.body_mut().as_mut().map(|body| SavedBody::of(body, replay.limit)),
            redirects: RedirectChain::default(),
        }
    }

    pub fn timeout_mut(&mut self) -> &mut Option<Duration> {
        self.request.timeout_mut()
    }

    /// Awaits a try, and notes the redirects that our policy reports or that the response reveals.
    #[inline]
    pub async fn record_redirects(&mut self, mut sending: BoxFuture<'_, Outcome>) -> Outcome {
        let response = poll_fn(|cx| self.redirects.record(|| sending.as_mut().poll(cx))).await?;
        if response.url() != self.request.url() {
            self.ended_at(response.url());
        }
        Ok(response)
    }

    /// Returns the route that produced the last response; see [`RedirectChain::final_route`].
    #[inline]
    pub fn final_route(&self, tokens: &TokenManager) -> Option<Route<'_>> {
        let path = self.request.url().path().as_bytes();
        self.redirects.final_route(tokens.scope(), self.request.method(), path)
    }

    #[cold]
    fn ended_at(&mut self, url: &Url) {
        let last = uri(url);
        // Neither of these is a redirect: the placeholder host that reqwest gives to a response
        // which another middleware has rebuilt, or a URL that differs only in its fragment.
        if url.host_str() != Some("no.url.provided.local") && last != uri(self.request.url()) {
            self.redirects.ended_at(last);
        }
    }

    /// Stops the refused first try from sending more of a streamed body.
    pub fn pause(&self) {
        if let Some(SavedBody::Streamed(recording)) = &self.body {
            recording.pause();
        }
    }

    /// Rebuilds the request that was refused, without a token. After a redirect that is the last hop.
    ///
    /// `self` then describes the rebuilt request, against which the retry's response is judged.
    pub fn rebuild(&mut self) -> Result<Request, Error> {
        let (mut headers, mut body) = (self.headers.headers(0)?, self.body.take());
        if let Some(hop) = self.redirects.last() {
            let first_uri = uri(self.request.url());
            let keeps_body = hop.apply(&first_uri, self.request.method_mut(), &mut headers)?;
            if !keeps_body {
                body = None;
            }
            let url = hop.uri.to_string().parse();
            *self.request.url_mut() =
                url.map_err(|_| Error::config("the request", "has a malformed URL"))?;
        }
        let body = body.map(SavedBody::replay).transpose()?;
        self.redirects = RedirectChain::default();

        let mut request = copy_with_extensions(&mut self.request);
        (*request.headers_mut(), *request.body_mut()) = (headers, body);
        Ok(request)
    }
}

impl SavedBody {
    fn of(body: &mut Body, replay_limit: usize) -> Self {
        if body.as_bytes().is_none() {
            let stream = mem::take(body);
            let (recorded, recording) = replay::record(stream, replay_limit);
            *body = Body::wrap(recorded);
            return Self::Streamed(recording);
        }
        // A body in memory is at most one frame. `as_bytes` only lends its bytes, so reading that
        // frame is the only way to share them without a copy.
        let frame = body.frame().now_or_never().flatten().and_then(Result::ok);
        let bytes = frame.and_then(|frame| frame.into_data().ok()).unwrap_or_default();
        *body = bytes.clone().into();
        Self::InMemory(bytes)
    }

    fn replay(self) -> Result<Body, Error> {
        match self {
            Self::InMemory(bytes) => Ok(bytes.into()),
            Self::Streamed(recording) => recording.replay().map(Body::wrap),
        }
    }
}

/// The [`Delivery`] of a request that was made from an `http::Request`. reqwest shows such a request's
/// extensions only to code that converts it back, so this converts a copy. That doubles the time that
/// the middleware adds, which a program with no `Delivery` should not pay.
pub(super) fn delivery_within(request: &mut Request) -> Option<Delivery> {
    if !Delivery::is_in_use() {
        return None;
    }
    http::Request::<Body>::try_from(copy_with_extensions(request)).ok()?.extensions_mut().remove()
}

/// Copies the method, URL, version and timeout.
#[inline]
fn copy_without_extensions(original: &Request) -> Request {
    let mut copy = Request::new(original.method().clone(), original.url().clone());
    *copy.version_mut() = original.version();
    // `timeout_mut` allocates, so it is called only if there is a time-out to copy.
    if let Some(&timeout) = original.timeout() {
        *copy.timeout_mut() = Some(timeout);
    }
    copy
}

/// Copies the extensions too. reqwest hides them, so only `try_clone` can do that. The headers and
/// the body are taken out meanwhile, so that they are not cloned.
#[inline]
fn copy_with_extensions(original: &mut Request) -> Request {
    let (headers, body) = (mem::take(original.headers_mut()), original.body_mut().take());
    let copy = original.try_clone().unwrap_or_else(|| copy_without_extensions(original));
    (*original.headers_mut(), *original.body_mut()) = (headers, body);
    copy
}

/// Converts a URL to the URI that reqwest sends, which has no fragment. A URL that is not a valid
/// URI becomes `/`, which belongs to no origin.
fn uri(url: &Url) -> Uri {
    url.as_str().parse().unwrap_or_default()
}
