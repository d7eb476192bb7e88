//! One request's one or two tries.

use std::{borrow::Cow, future::ready};

use futures_util::future::BoxFuture;
use http::{Extensions, HeaderName};
use reqwest::{Request, Response};
use reqwest_middleware::{Next, Result};

use super::{
    deadline::Deadline,
    spare::{Replay, Spare},
};
use crate::{
    error::Error,
    manager::{Authorization, TokenManager},
};

pub(super) type Sending<'a> = BoxFuture<'a, Result<Response>>;

pub(super) struct Call<'a> {
    pub tokens: Cow<'a, TokenManager>,
    pub deadline: Deadline,
    pub replay: Replay,
    pub extensions: &'a mut Extensions,
    pub next: Next<'a>,
}

impl<'a> Call<'a> {
    #[inline(always)]
    pub fn start(self, mut request: Request, header: Option<HeaderName>) -> Sending<'a> {
        match self.tokens.try_authorize() {
            Some(authorization) => self.send(request, header, authorization),
            None => Box::pin(async move {
                let waited =
                    self.deadline.wait(self.tokens.authorize(), request.timeout_mut()).await;
                self.send(request, header, waited.map_err(wrap)?).await
            }),
        }
    }

    #[inline(always)]
    fn send(
        self,
        mut request: Request,
        header: Option<HeaderName>,
        authorization: Authorization,
    ) -> Sending<'a> {
        let mut spare = Spare::of(&mut request, self.replay);
        let attempt = match authorization.attach(header, request.headers_mut()) {
            Ok(attempt) => attempt,
            Err(error) => return failed(error),
        };
        Box::pin(async move {
            let retrying = {
                let outcome = spare.watch(self.next.clone().run(request, self.extensions)).await;
                let Ok(response) = &outcome else { return outcome };
                match spare.route(&self.tokens, response) {
                    Some(route) if self.tokens.on_response(attempt, route, response.status()) => {
                        let renewal = self.tokens.renew(attempt, route);
                        Box::pin(self.retry(renewal, outcome?, spare))
                    }
                    _ => return outcome,
                }
            };
            retrying.await
        })
    }

    async fn retry(
        self,
        renewal: impl Future<Output = std::result::Result<Authorization, Error>>,
        mut refused: Response,
        mut spare: Spare,
    ) -> Result<Response> {
        let Self { tokens, deadline, extensions, next, .. } = self;
        spare.pause();
        let renewed = deadline.wait(renewal, spare.timeout_mut()).await;
        let (authorization, mut request) = match renewed.and_then(|it| Ok((it, spare.rebuild()?))) {
            Ok(ready) => ready,
            Err(obstacle) => {
                refused.extensions_mut().insert(spare.trail.reason(obstacle));
                return Ok(refused);
            }
        };
        drop(refused);

        let header = tokens.scope().header(request.url().path());
        let attempt = authorization.attach(header, request.headers_mut()).map_err(wrap)?;
        let mut response = spare.watch(next.run(request, extensions)).await?;
        let route = spare.route(&tokens, &response);
        if let Some(reason) =
            route.and_then(|it| tokens.on_retry_response(attempt, it, response.status()))
        {
            response.extensions_mut().insert(reason);
        }
        Ok(response)
    }
}

#[cold]
pub(super) fn failed<'a>(error: Error) -> Sending<'a> {
    Box::pin(ready(Err(wrap(error))))
}

fn wrap(error: Error) -> reqwest_middleware::Error {
    reqwest_middleware::Error::middleware(error)
}
