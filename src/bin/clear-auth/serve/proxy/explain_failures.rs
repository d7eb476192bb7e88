//! Turns the client's errors, and the 401s that mean "there is no token", into [`Refusal`]s.

use std::{
    io, iter,
    task::{Context, Poll},
};

use clear_auth::{Delivery, Error, ErrorKind};
use futures_util::FutureExt;
use tower::{BoxError, Service};

use super::authenticate::Authenticated;
use crate::serve::message::{
    Outcome, Refusal, Request, Response, ResponseFuture, Sent, Step, Verdict,
};

#[derive(Clone)]
pub struct ExplainFailures<S> {
    inner: S,
}

impl<S> ExplainFailures<S> {
    pub fn new(inner: S) -> Self {
        Self { inner }
    }
}

impl<S: Step> Service<Request> for ExplainFailures<S> {
    type Response = Response;
    type Error = BoxError;
    type Future = ResponseFuture;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, mut request: Request) -> ResponseFuture {
        let (session, delivery) = (Authenticated::of(&request).session.clone(), Delivery::new());
        request.extensions_mut().insert(delivery.clone());
        Box::pin(self.inner.call(request).map(move |result| {
            let result = match result {
                Ok(response) => judge_401(response, session.definition.has_secret()),
                Err(error) => Err(explain(&error, &delivery)),
            };
            session.note_outcome(matches!(result, Err(Refusal::NoToken(_))));
            Ok(result?)
        }))
    }
}

/// The client passes on a 401 that it could not cure, with the reason in its extensions. The program
/// gets that answer only if it is Clear's verdict on this request, and the token is good for others.
fn judge_401(mut response: Response, has_secret: bool) -> Result<Response, Refusal> {
    let Some(reason) = response.extensions_mut().remove::<Error>() else { return Ok(response) };
    let has_good_token = match reason.kind() {
        // A token from the portal cannot be compared with a new one, so its refusal must be taken to
        // mean that it is dead. There is a time to retry at while Clear refuses every call.
        ErrorKind::Refused => has_secret && reason.retry_at().is_none(),
        kind => kind == ErrorKind::BodyNotReplayable,
    };
    if !has_good_token {
        return Err(Refusal::NoToken(reason));
    }
    let note = Some(reason.to_string());
    response.extensions_mut().insert(Verdict { outcome: Outcome::Forwarded, note });
    Ok(response)
}

/// The client's error already names its causes in its own text.
fn explain(error: &BoxError, delivery: &Delivery) -> Refusal {
    // A program's stalled or broken body fails inside hyper, which passes its error on as a source.
    let mut causes =
        iter::successors(Some(&**error as &dyn std::error::Error), |cause| cause.source());
    if let Some(refusal) = causes.find_map(|cause| cause.downcast_ref::<Refusal>()) {
        return refusal.clone();
    }
    if let Some(fault) = error.downcast_ref::<Error>() {
        return Refusal::NoToken(fault.clone());
    }
    let sent = if delivery.may_have_taken_effect() { Sent::Maybe } else { Sent::No };
    match error.downcast_ref().map(io::Error::kind) {
        Some(io::ErrorKind::TimedOut) => Refusal::TimedOut(error.to_string(), sent),
        _ => Refusal::Unreachable(error.to_string(), sent),
    }
}
