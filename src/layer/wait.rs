//! The slow path: a request that waits for a token, and then for the inner service.

use std::{
    mem,
    task::{Context, Poll, ready},
};

use futures_util::FutureExt;
use http::{Request, Response};
use tower::{BoxError, Service};

use super::{
    call::{Call, PendingAuthorization},
    mode::Spare,
};
use crate::manager::{Attempt, Authorization, TokenManager};

pub(super) struct Wait<Body, Res> {
    authorization: Coming,
    holding: Holding<Body, Res>,
}

enum Coming {
    Later(PendingAuthorization),
    Here(Authorization),
}

enum Holding<Body, Res> {
    /// The caller gets this if there can be no retry.
    Refusal(Res),
    Request(Request<Body>),
    Nothing,
}

pub(super) enum Waited<Body, Res> {
    /// The inner service is ready for this.
    Send(Request<Body>, Attempt),
    GiveUp(Res),
}

impl<Body, Res> Wait<Body, Res> {
    #[cold]
    pub fn for_token(tokens: &TokenManager, request: Request<Body>) -> Box<Self> {
        Box::new(Self {
            authorization: Coming::Later(tokens.authorize().boxed()),
            holding: Holding::Request(request),
        })
    }

    #[cold]
    pub fn for_renewal(authorization: PendingAuthorization, refused: Res) -> Box<Self> {
        Box::new(Self {
            authorization: Coming::Later(authorization),
            holding: Holding::Refusal(refused),
        })
    }
}

impl<Body, ResBody> Wait<Body, Response<ResBody>> {
    #[cold]
    pub fn poll<S>(
        &mut self,
        call: &mut Call<S, impl Spare<Body = Body>>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Waited<Body, Response<ResBody>>, BoxError>>
    where
        S: Service<Request<Body>, Error: Into<BoxError>>,
    {
        loop {
            let authorization = match &mut self.authorization {
                Coming::Later(authorization) => ready!(authorization.poll_unpin(cx)),
                Coming::Here(authorization) => {
                    ready!(call.service.poll_ready(cx)).map_err(Into::into)?;
                    // Readiness may have taken longer than the token lasted.
                    match call.tokens.reauthorize(authorization) {
                        Some(authorization) => {
                            return Poll::Ready(self.send(authorization, &call.tokens));
                        }
                        None => self.authorization = Coming::Later(call.tokens.authorize().boxed()),
                    }
                    continue;
                }
            };
            match (mem::replace(&mut self.holding, Holding::Nothing), call.spare.take()) {
                // The 401 is dropped here, since it may hold the capacity that the retry needs.
                (Holding::Refusal(mut refused), Some(spare)) => {
                    match authorization.and_then(|it| Ok((it, call.rebuild(spare)?))) {
                        Ok((authorization, request)) => {
                            self.authorization = Coming::Here(authorization);
                            self.holding = Holding::Request(request);
                        }
                        Err(reason) => {
                            refused.extensions_mut().insert(call.trail.reason(reason));
                            return Poll::Ready(Ok(Waited::GiveUp(refused)));
                        }
                    }
                }
                (holding, spare) => {
                    (self.holding, call.spare) = (holding, spare);
                    self.authorization = Coming::Here(authorization?);
                }
            }
        }
    }

    fn send(
        &mut self,
        authorization: Authorization,
        tokens: &TokenManager,
    ) -> Result<Waited<Body, Response<ResBody>>, BoxError> {
        let Holding::Request(mut request) = mem::replace(&mut self.holding, Holding::Nothing)
        else {
            return Err("the response future was polled after it had finished".into());
        };
        let header = tokens.scope().header(request.uri().path());
        let attempt = authorization.attach(header, request.headers_mut())?;
        Ok(Waited::Send(request, attempt))
    }
}
