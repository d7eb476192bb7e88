//! The slow path: a request that waits for a token, and then for the inner service.

use std::{
    mem,
    task::{Context, Poll, ready},
};

use futures_util::FutureExt;
use http::{Request, Response};
use tower::{BoxError, Service};

use super::{
    call::{Call, LaterPass},
    mode::Spare,
};
use crate::manager::{Pass, Stamp, TokenManager};

pub(super) struct Wait<Body, Res> {
    pass: Coming,
    holding: Holding<Body, Res>,
}

enum Coming {
    Later(LaterPass),
    Here(Pass),
}

enum Holding<Body, Res> {
    /// The caller gets this if there can be no retry.
    Refusal(Res),
    Request(Request<Body>),
    Nothing,
}

pub(super) enum Waited<Body, Res> {
    /// The inner service is ready for this.
    Send(Request<Body>, Stamp),
    GiveUp(Res),
}

impl<Body, Res> Wait<Body, Res> {
    #[cold]
    pub fn for_token(tokens: &TokenManager, request: Request<Body>) -> Box<Self> {
        Box::new(Self {
            pass: Coming::Later(tokens.pass().boxed()),
            holding: Holding::Request(request),
        })
    }

    #[cold]
    pub fn for_renewal(pass: LaterPass, refused: Res) -> Box<Self> {
        Box::new(Self { pass: Coming::Later(pass), holding: Holding::Refusal(refused) })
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
            let pass = match &mut self.pass {
                Coming::Later(pass) => ready!(pass.poll_unpin(cx)),
                Coming::Here(pass) => {
                    ready!(call.service.poll_ready(cx)).map_err(Into::into)?;
                    // Readiness may have taken longer than the token lasted.
                    match call.tokens.confirm(pass) {
                        Some(pass) => return Poll::Ready(self.send(pass, &call.tokens)),
                        None => self.pass = Coming::Later(call.tokens.pass().boxed()),
                    }
                    continue;
                }
            };
            match (mem::replace(&mut self.holding, Holding::Nothing), call.spare.take()) {
                // The 401 is dropped here, since it may hold the capacity that the retry needs.
                (Holding::Refusal(mut refused), Some(spare)) => {
                    match pass.and_then(|pass| Ok((pass, call.head.restore(spare.into_body()?)?))) {
                        Ok((pass, request)) => {
                            self.pass = Coming::Here(pass);
                            self.holding = Holding::Request(request);
                        }
                        Err(reason) => {
                            refused.extensions_mut().insert(reason);
                            return Poll::Ready(Ok(Waited::GiveUp(refused)));
                        }
                    }
                }
                (holding, spare) => {
                    (self.holding, call.spare) = (holding, spare);
                    self.pass = Coming::Here(pass?);
                }
            }
        }
    }

    fn send(
        &mut self,
        pass: Pass,
        tokens: &TokenManager,
    ) -> Result<Waited<Body, Response<ResBody>>, BoxError> {
        let Holding::Request(mut request) = mem::replace(&mut self.holding, Holding::Nothing)
        else {
            return Err("the response future was polled after it had finished".into());
        };
        let header = tokens.scope().header(request.uri().path());
        let stamp = pass.attach(header, request.headers_mut())?;
        Ok(Waited::Send(request, stamp))
    }
}
