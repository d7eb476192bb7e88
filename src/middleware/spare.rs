//! A copy of a reqwest request, for the retry.

use std::{future::poll_fn, mem, task::ready};

use futures_util::future::BoxFuture;
use http::Uri;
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
    /// Without its headers, and without its body if that is a stream.
    pub request: Request,
    headers: Buffer,
    recording: Option<Recording>,
    pub trail: Trail,
}

impl Spare {
    #[inline]
    pub fn of(original: &mut Request, limit: usize) -> Result<Self, Error> {
        let stream = original.body_mut().take_if(|body| body.as_bytes().is_none());
        let set_aside = mem::take(original.headers_mut());
        let request = original.try_clone().ok_or_else(not_copied)?;
        let mut headers = Buffer::new();
        headers.push_headers(&set_aside);
        *original.headers_mut() = set_aside;

        let recording = stream.map(|stream| {
            let (body, recording) = replay::record(stream, limit);
            *original.body_mut() = Some(Body::wrap(body));
            recording
        });
        Ok(Self { request, headers, recording, trail: Trail::default() })
    }

    /// Awaits a try, and notes where it ended.
    pub fn watch(&mut self, mut sending: BoxFuture<'_, Outcome>) -> impl Future<Output = Outcome> {
        poll_fn(move |cx| {
            let outcome = ready!(self.trail.watch(|| sending.as_mut().poll(cx)));
            match &outcome {
                Ok(response) if response.url() != self.request.url() => {
                    self.ended_at(response.url());
                }
                _ => {}
            }
            outcome.into()
        })
    }

    #[cold]
    fn ended_at(&mut self, url: &Url) {
        // reqwest gives this host to a response that another middleware has rebuilt.
        if url.host_str() != Some("no.url.provided.local") && uri(url) != uri(self.request.url()) {
            self.trail.ended_at(uri(url));
        }
    }

    #[inline]
    pub fn route(&self, tokens: &TokenManager) -> Option<Route<'_>> {
        self.trail.route(
            tokens.scope(),
            self.request.method(),
            self.request.url().path().as_bytes(),
        )
    }

    pub fn pause(&self) {
        self.recording.iter().for_each(Recording::pause);
    }

    /// The request that was refused, to send once more.
    pub fn rebuild(&mut self) -> Result<Request, Error> {
        let mut headers = self.headers.headers(0)?;
        if let Some(hop) = self.trail.last() {
            let first = uri(self.request.url());
            if !hop.rewrite(&first, self.request.method_mut(), &mut headers)? {
                (*self.request.body_mut(), self.recording) = (None, None);
            }
            *self.request.url_mut() = hop.uri.to_string().parse().map_err(|_| not_copied())?;
        }
        let mut request = self.request.try_clone().ok_or_else(not_copied)?;
        *request.headers_mut() = headers;
        if let Some(recording) = self.recording.take() {
            *request.body_mut() = Some(Body::wrap(recording.replay()?));
        }
        self.trail = Trail::default();
        Ok(request)
    }
}

/// As reqwest sends it, with no fragment. One that it could not send is on no origin.
fn uri(url: &Url) -> Uri {
    url.as_str().parse().unwrap_or_default()
}

fn not_copied() -> Error {
    Error::config("the request", "cannot be copied for a retry")
}
