//! Sends one reqwest request: the first try and, after a 401, the retry.
//!
//! [`Call::start`] gets a token, [`Call::send`] makes the first try, and [`Call::retry`] makes the
//! second with a different token. Each response is reported to the manager, which decides whether a
//! token is dead.

use std::{borrow::Cow, future::ready};

use futures_util::future::BoxFuture;
use http::{Extensions, HeaderName};
use reqwest::{Request, Response};
use reqwest_middleware::{Next, Result};

use super::{
    deadline::Deadline,
    saved_request::{ReplayOptions, SavedRequest},
};
use crate::{
    error::Error,
    layer::{CountedTry, Delivery},
    manager::{Authorization, TokenManager},
};

pub(super) type ResponseFuture<'a> = BoxFuture<'a, Result<Response>>;

/// What both tries of a request need.
pub(super) struct Call<'a> {
    pub tokens: Cow<'a, TokenManager>,
    pub deadline: Deadline,
    pub replay: ReplayOptions,
    /// One can come in reqwest-middleware's extensions, and one in the request's own.
    pub deliveries: [Option<Delivery>; 2],
    pub extensions: &'a mut Extensions,
    pub next: Next<'a>,
}

impl<'a> Call<'a> {
    /// Sends `request` with a token in `header`, after waiting for a token if none is ready.
    #[inline]
    pub fn start(self, mut request: Request, header: Option<HeaderName>) -> ResponseFuture<'a> {
        match self.tokens.try_authorize() {
            Some(authorization) => self.send(request, header, authorization),
            None => Box::pin(async move {
                let waited =
                    self.deadline.wait(self.tokens.authorize(), request.timeout_mut()).await;
                self.send(request, header, waited.map_err(wrap)?).await
            }),
        }
    }

    #[inline]
    fn send(
        mut self,
        mut request: Request,
        header: Option<HeaderName>,
        authorization: Authorization,
    ) -> ResponseFuture<'a> {
        // The copy is made before the token is added, because a retry gets another token.
        let mut saved = SavedRequest::of(&mut request, self.replay);
        let attempt = match authorization.attach(header, request.headers_mut()) {
            Ok(attempt) => attempt,
            Err(error) => return failed(error),
        };
        Box::pin(async move {
            // The retry is boxed, and awaited outside the block that holds the first response. That
            // keeps both out of this future, which is allocated for every request.
            let retrying = {
                let outcome = self.run_try(request, &mut saved).await;
                let Ok(response) = &outcome else { return outcome };
                match saved.final_route(&self.tokens) {
                    Some(route) if self.tokens.on_response(attempt, route, response.status()) => {
                        let replacement = self.tokens.renew(attempt, route);
                        Box::pin(self.retry(replacement, outcome?, saved))
                    }
                    _ => return outcome,
                }
            };
            retrying.await
        })
    }

    /// Sends the saved request with the `replacement` token. If there is no such token, or the
    /// request cannot be rebuilt, this returns the `refused` response with the reason.
    async fn retry(
        mut self,
        replacement: impl Future<Output = std::result::Result<Authorization, Error>>,
        mut refused: Response,
        mut saved: SavedRequest,
    ) -> Result<Response> {
        saved.pause();
        let token = self.deadline.wait(replacement, saved.timeout_mut()).await;
        let (authorization, mut request) =
            match token.and_then(|token| Ok((token, saved.rebuild()?))) {
                Ok(ready) => ready,
                Err(error) => {
                    refused.extensions_mut().insert(saved.redirects.explain(error));
                    return Ok(refused);
                }
            };
        // The 401 may hold a connection or a permit that the retry needs.
        drop(refused);

        let header = self.tokens.scope().header(request.url().path());
        let attempt = authorization.attach(header, request.headers_mut()).map_err(wrap)?;
        let mut response = self.run_try(request, &mut saved).await?;
        let route = saved.final_route(&self.tokens);
        if let Some(reason) =
            route.and_then(|route| self.tokens.on_retry_response(attempt, route, response.status()))
        {
            response.extensions_mut().insert(reason);
        }
        Ok(response)
    }

    /// Passes one try on, and notes its redirects and whether it may have taken effect.
    async fn run_try(&mut self, request: Request, saved: &mut SavedRequest) -> Result<Response> {
        let counted =
            self.deliveries.each_ref().map(|delivery| delivery.as_ref().map(Delivery::count_try));
        let outcome = saved.record_redirects(self.next.clone().run(request, self.extensions)).await;
        // After a redirect, the outcome is a later hop's and says nothing of this request.
        if saved.redirects.last().is_none() {
            let had_no_effect = match &outcome {
                Ok(response) => self.tokens.is_refusal(response.status()),
                Err(error) => error.is_connect(),
            };
            if had_no_effect {
                counted.into_iter().flatten().for_each(CountedTry::had_no_effect);
            }
        }
        outcome
    }
}

#[cold]
pub(super) fn failed<'a>(error: Error) -> ResponseFuture<'a> {
    Box::pin(ready(Err(wrap(error))))
}

fn wrap(error: Error) -> reqwest_middleware::Error {
    reqwest_middleware::Error::middleware(error)
}
