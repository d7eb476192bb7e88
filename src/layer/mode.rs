//! The two ways to keep a body for the retry.

use http::Request;
use http_body::Body;
use tower::BoxError;

use crate::{
    error::Error,
    replay::{self, Recording, ReplayBody},
};

/// The default mode of [`ClearAuthLayer`](crate::ClearAuthLayer): the body is cloned for a retry.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Cloning;

/// The mode that [`ClearAuthLayer::streaming`](crate::ClearAuthLayer::streaming) picks: the body is
/// recorded for a retry.
#[derive(Clone, Copy, Debug)]
pub struct Streaming {
    pub(super) limit: usize,
}

/// Sealed, because it is not exported.
#[diagnostic::on_unimplemented(
    message = "`ClearAuthLayer` cannot send a body of type `{B}` twice",
    label = "a retry after a 401 needs the body again",
    note = "if the body is not `Clone`, use `ClearAuthLayer::new(tokens).streaming()`",
    note = "with `.streaming()`, the body must be `http_body::Body + Send + 'static`"
)]
pub trait Mode<B> {
    /// What the inner service gets.
    type Body;
    /// What is kept for the retry.
    type Spare: Spare<Body = Self::Body>;

    fn only_once(&self, body: B) -> Self::Body;
    /// Hands the request on, because returning it would cost two more copies.
    fn split<T>(
        &self,
        request: Request<B>,
        send: impl FnOnce(Request<Self::Body>) -> T,
    ) -> (T, Self::Spare);
}

pub trait Spare {
    type Body;

    /// The first try was refused, so more of its body need not be sent.
    fn pause(&self) {}
    fn into_body(self) -> Result<Self::Body, Error>;
}

#[derive(Debug)]
pub struct Cloned<B>(B);

#[diagnostic::do_not_recommend]
impl<B: Clone> Mode<B> for Cloning {
    type Body = B;
    type Spare = Cloned<B>;

    fn only_once(&self, body: B) -> B {
        body
    }

    #[inline]
    fn split<T>(&self, request: Request<B>, send: impl FnOnce(Request<B>) -> T) -> (T, Cloned<B>) {
        let spare = Cloned(request.body().clone());
        (send(request), spare)
    }
}

impl<B> Spare for Cloned<B> {
    type Body = B;

    fn into_body(self) -> Result<B, Error> {
        Ok(self.0)
    }
}

impl<B> Mode<B> for Streaming
where
    B: Body + Send + 'static,
    B::Error: Into<BoxError>,
{
    type Body = ReplayBody;
    type Spare = Recording;

    fn only_once(&self, body: B) -> ReplayBody {
        replay::record(body, 0).0
    }

    #[inline]
    fn split<T>(
        &self,
        request: Request<B>,
        send: impl FnOnce(Request<ReplayBody>) -> T,
    ) -> (T, Recording) {
        let (parts, body) = request.into_parts();
        let (body, recording) = replay::record(body, self.limit);
        (send(Request::from_parts(parts, body)), recording)
    }
}

impl Spare for Recording {
    type Body = ReplayBody;

    fn pause(&self) {
        Recording::pause(self);
    }

    fn into_body(self) -> Result<ReplayBody, Error> {
        self.replay()
    }
}
