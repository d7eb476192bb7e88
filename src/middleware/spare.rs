//! A copy of a reqwest request, for the retry.

use std::{future::poll_fn, mem, time::Duration};

use bytes::Bytes;
use futures_util::{FutureExt, future::BoxFuture};
use http::Uri;
use http_body_util::BodyExt;
use reqwest::{Body, Request, Response, Url};

use crate::{
    error::Error,
    layer::{
        Buffer, Trail,
        replay::{self, Recording},
    },
    manager::TokenManager,
    policy::refusal::Route,
};

type Outcome = reqwest_middleware::Result<Response>;

/// How much of a request is kept.
#[derive(Clone, Copy, Debug)]
pub(super) struct Replay {
    pub limit: usize,
    pub extensions: bool,
}

pub(super) struct Spare {
    /// Without its headers and body, which are cheaper to keep apart.
    request: Request,
    headers: Buffer,
    body: Option<KeptBody>,
    pub trail: Trail,
}

enum KeptBody {
    InMemory(Bytes),
    Streamed(Recording),
}

impl Spare {
    #[inline(always)]
    pub fn of(original: &mut Request, replay: Replay) -> Self {
        let mut headers = Buffer::new();
        headers.push_headers(original.headers());
        Self {
            request: if replay.extensions { with_extensions(original) } else { bare(original) },
            headers,
            body: original.body_mut().as_mut().map(|body| KeptBody::of(body, replay.limit)),
            trail: Trail::default(),
        }
    }

    pub fn timeout_mut(&mut self) -> &mut Option<Duration> {
        self.request.timeout_mut()
    }

    /// Awaits a try, and collects the redirects that our policy follows meanwhile.
    #[inline]
    pub fn watch(&mut self, mut sending: BoxFuture<'_, Outcome>) -> impl Future<Output = Outcome> {
        poll_fn(move |cx| self.trail.watch(|| sending.as_mut().poll(cx)))
    }

    /// The route that gave `response`, which may have been redirected.
    #[inline]
    pub fn route(&mut self, tokens: &TokenManager, response: &Response) -> Option<Route<'_>> {
        if response.url() != self.request.url() {
            self.ended_at(response.url());
        }
        let path = self.request.url().path().as_bytes();
        self.trail.route(tokens.scope(), self.request.method(), path)
    }

    #[cold]
    fn ended_at(&mut self, url: &Url) {
        let last = uri(url);
        // reqwest gives this host to a response that another middleware has rebuilt.
        if url.host_str() != Some("no.url.provided.local") && last != uri(self.request.url()) {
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
        let (mut headers, mut body) = (self.headers.headers(0)?, self.body.take());
        if let Some(hop) = self.trail.last() {
            if !hop.rewrite(&uri(self.request.url()), self.request.method_mut(), &mut headers)? {
                body = None;
            }
            let url = hop.uri.to_string().parse();
            *self.request.url_mut() =
                url.map_err(|_| Error::config("the request", "has a malformed URL"))?;
        }
        let body = body.map(KeptBody::replay).transpose()?;
        self.trail = Trail::default();

        let mut request = with_extensions(&mut self.request);
        (*request.headers_mut(), *request.body_mut()) = (headers, body);
        Ok(request)
    }
}

impl KeptBody {
    fn of(body: &mut Body, replay_limit: usize) -> Self {
        if body.as_bytes().is_none() {
            let stream = mem::take(body);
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

/// Copies the method, URL, version and timeout.
#[inline(always)]
fn bare(original: &Request) -> Request {
    let mut copy = Request::new(original.method().clone(), original.url().clone());
    *copy.version_mut() = original.version();
    // `timeout_mut` allocates.
    if let Some(&timeout) = original.timeout() {
        *copy.timeout_mut() = Some(timeout);
    }
    copy
}

/// Copies the extensions too. reqwest hides them, so only `try_clone` can.
#[inline(always)]
fn with_extensions(original: &mut Request) -> Request {
    let (headers, body) = (mem::take(original.headers_mut()), original.body_mut().take());
    let copy = original.try_clone().unwrap_or_else(|| bare(original));
    (*original.headers_mut(), *original.body_mut()) = (headers, body);
    copy
}

/// As reqwest sends it, with no fragment. One that it could not send is on no origin.
fn uri(url: &Url) -> Uri {
    url.as_str().parse().unwrap_or_default()
}
