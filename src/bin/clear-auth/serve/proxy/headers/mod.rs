//! Rewrites the headers and trailers of a request for Clear, and those of its answer for the program.
//!
//! The aim is that a program gets whatever Clear would have given it directly.
//! docs/gateway/forwarding.md lists the differences that remain.

mod clean;
mod credentials;
mod links;

use std::{
    sync::Arc,
    task::{Context, Poll},
};

use futures_util::TryFutureExt;
use http::{
    HeaderMap, HeaderValue, Version,
    header::{EXPECT, HOST, TRAILER},
};
use http_body::Body as _;
use http_body_util::BodyExt;
use tower::{BoxError, Service};

use self::links::Front;
use super::{authenticate::Authenticated, client::SentToken};
use crate::serve::{
    message::{Body, Peer, Request, Response, ResponseFuture, Step},
    workspaces::SharedTable,
};

#[derive(Clone)]
pub struct RewriteHeaders<S> {
    inner: S,
    table: SharedTable,
}

impl<S> RewriteHeaders<S> {
    pub fn new(inner: S, table: SharedTable) -> Self {
        Self { inner, table }
    }
}

impl<S: Step> Service<Request> for RewriteHeaders<S> {
    type Response = Response;
    type Error = BoxError;
    type Future = ResponseFuture;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: Request) -> ResponseFuture {
        let Authenticated { key, session, .. } = Authenticated::of(&request).clone();
        let is_tls = request.extensions().get::<Peer>().is_some_and(|peer| peer.is_tls);
        let front = Front::of(request.headers(), is_tls);
        let response = self.inner.call(for_clear(request, self.table.clone(), key.clone()));
        Box::pin(response.map_ok(move |response| {
            let mut response = for_program(response, key);
            links::rewrite(response.headers_mut(), session.tokens.base_url(), &front);
            response
        }))
    }
}

/// The request's extensions stay, because hyper keeps the spelling of header names there.
fn for_clear(request: Request, table: SharedTable, key: Arc<str>) -> Request {
    let (mut head, body) = request.into_parts();
    clean::clean(&mut head.headers);
    // The client fills in Clear's host. Inserting drops any repeats, and keeps the header's place.
    head.headers.insert(HOST, HeaderValue::from_static(""));
    if head.version == Version::HTTP_10 {
        // A server must ignore it in HTTP/1.0, and Clear will see HTTP/1.1.
        head.headers.remove(EXPECT);
        head.version = Version::HTTP_11;
    }
    let body = edit_fields(&mut head.headers, body, move |fields| {
        credentials::drop_keys(fields, &table.load(), &key);
    });
    Request::from_parts(head, body)
}

fn for_program(response: Response, key: Arc<str>) -> Response {
    let (mut head, mut body) = response.into_parts();
    head.version = Version::HTTP_11;
    clean::clean(&mut head.headers);
    if let Some(SentToken(token)) = head.extensions.remove() {
        body = edit_fields(&mut head.headers, body, move |fields| {
            credentials::hide_token(fields, &token, &key);
        });
    }
    Response::from_parts(head, body)
}

/// Edits a message's headers now, and its trailers when they come.
fn edit_fields(
    headers: &mut HeaderMap,
    body: Body,
    edit: impl Fn(&mut HeaderMap) + Send + 'static,
) -> Body {
    edit(headers);
    // hyper sends trailers only if they were announced, and never after a body of known length.
    if !headers.contains_key(TRAILER) || body.size_hint().exact().is_some() {
        return body;
    }
    Body::new(body.map_frame(move |mut frame| {
        frame.trailers_mut().into_iter().for_each(&edit);
        frame
    }))
}
