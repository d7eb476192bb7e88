//! A copy of a reqwest request, for the retry.
//!
//! It is kept in parts, because `Request::try_clone` allocates several times for a copy that is
//! almost never used.

use std::{future::poll_fn, time::Duration};

use bytes::Bytes;
use futures_util::{FutureExt, future::BoxFuture};
use http::{Method, Uri, Version};
use http_body_util::BodyExt;
use reqwest::{Body, Request, Response, Url};

use crate::{
    error::Error,
    layer::{Buffer, Trail},
    manager::TokenManager,
    refusal::Route,
    replay::{self, Recording},
};

type Outcome = reqwest_middleware::Result<Response>;

pub(super) struct Spare {
    method: Method,
    version: Version,
    pub timeout: Option<Duration>,
    /// The URL, its path once more, and then the headers.
    buffer: Buffer,
    url_end: usize,
    path_end: usize,
    body: Option<KeptBody>,
    pub trail: Trail,
}

enum KeptBody {
    InMemory(Bytes),
    Streamed(Recording),
}

impl Spare {
    #[inline(always)]
    pub fn of(request: &mut Request, replay_limit: usize) -> Self {
        let mut buffer = Buffer::new();
        let url_end = buffer.push(request.url().as_str());
        let path_end = buffer.push(request.url().path());
        buffer.push_headers(request.headers());
        Self {
            method: request.method().clone(),
            version: request.version(),
            timeout: request.timeout().copied(),
            buffer,
            url_end,
            path_end,
            body: request.body_mut().as_mut().map(|body| KeptBody::of(body, replay_limit)),
            trail: Trail::default(),
        }
    }

    /// Awaits a try, and collects the redirects that our policy follows meanwhile.
    #[inline]
    pub fn watch(&mut self, mut sending: BoxFuture<'_, Outcome>) -> impl Future<Output = Outcome> {
        poll_fn(move |cx| self.trail.watch(|| sending.as_mut().poll(cx)))
    }

    /// The route that gave `response`, which may have been redirected.
    #[inline]
    pub fn route(&mut self, tokens: &TokenManager, response: &Response) -> Option<Route<'_>> {
        if response.url().as_str().as_bytes() != self.url() {
            self.ended_at(response.url());
        }
        let path = &self.buffer.bytes()[self.url_end..self.path_end];
        self.trail.route(tokens.scope(), &self.method, path)
    }

    #[cold]
    fn ended_at(&mut self, url: &Url) {
        let last = uri(url.as_str().as_bytes());
        // reqwest gives this host to a response that another middleware has rebuilt.
        if url.host_str() != Some("no.url.provided.local") && last != uri(self.url()) {
            self.trail.ended_at(last);
        }
    }

    pub fn pause(&self) {
        if let Some(KeptBody::Streamed(recording)) = &self.body {
            recording.pause();
        }
    }

    /// The request that was refused, to send once more. This then stands for that one.
    pub fn rebuild(&mut self) -> Result<Request, Error> {
        let (mut method, mut body) = (self.method.clone(), self.body.take());
        let mut headers = self.buffer.headers(self.path_end)?;
        let mut url = String::from_utf8_lossy(self.url()).into_owned();
        if let Some(hop) = self.trail.last() {
            if !hop.rewrite(&uri(self.url()), &mut method, &mut headers)? {
                body = None;
            }
            url = hop.uri.to_string();
        }
        let url = url.parse().map_err(|_| Error::config("the request", "has a malformed URL"))?;
        let body = body.map(KeptBody::replay).transpose()?;

        let mut request = Request::new(method, url);
        (*request.version_mut(), *request.headers_mut()) = (self.version, headers);
        *request.timeout_mut() = self.timeout;
        // Before the body is put in, which need not be kept again.
        *self = Self::of(&mut request, 0);
        *request.body_mut() = body;
        Ok(request)
    }

    fn url(&self) -> &[u8] {
        &self.buffer.bytes()[..self.url_end]
    }
}

impl KeptBody {
    fn of(body: &mut Body, replay_limit: usize) -> Self {
        if body.as_bytes().is_none() {
            let stream = std::mem::take(body);
            let (recorded, recording) = replay::record(stream, replay_limit);
            *body = Body::wrap(recorded);
            return Self::Streamed(recording);
        }
        // Such a body is one frame at most, and reading it is the only way to share its bytes.
        let frame = body.frame().now_or_never().flatten().and_then(Result::ok);
        let bytes = frame.and_then(|it| it.into_data().ok()).unwrap_or_default();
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

/// As reqwest sends it, with no fragment. One that it could not send is on no origin.
fn uri(url: &[u8]) -> Uri {
    url.try_into().unwrap_or_default()
}
