//! Answers the paths under `/-/` on the programs' address. They need no key, but a key shows more.

use std::{
    sync::Arc,
    task::{Context, Poll},
};

use tower::{BoxError, Service};

use super::authenticate::access_by_key;
use crate::serve::{
    message::{Request, Response, ResponseFuture, Step},
    observe::{Audience, Page, Pages},
    workspaces::SharedTable,
};

#[derive(Clone)]
pub struct Probes<S> {
    inner: S,
    pages: Arc<Pages>,
    table: SharedTable,
}

impl<S> Probes<S> {
    pub fn new(inner: S, pages: Arc<Pages>, table: SharedTable) -> Self {
        Self { inner, pages, table }
    }
}

impl<S: Step> Service<Request> for Probes<S> {
    type Response = Response;
    type Error = BoxError;
    type Future = ResponseFuture;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: Request) -> ResponseFuture {
        let Some(page) = Page::of(&request) else { return Box::pin(self.inner.call(request)) };
        let table = self.table.load();
        let access = access_by_key(&table, request.headers());
        let valid = access.filter(|access| access.session().is_some());
        let audience = Audience::Program(valid.map(|access| access.caller.workspace.clone()));
        Box::pin(self.pages.clone().answer(page, audience))
    }
}
