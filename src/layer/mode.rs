//! The two ways to keep a body for the retry.

use http::Request;
use http_body::Body;
use tower::BoxError;

use crate::{
    error::Error,
    layer::replay::{self, Recording, ReplayBody},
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
    /// Apart from `first_try`, because one call for both would cost another copy of the request.
    fn spare(&self, body: &B) -> Self::Spare;
    fn first_try(&self, request: Request<B>, spare: &mut Self::Spare) -> Request<Self::Body>;
}

pub trait Spare {
    type Body;

    /// The first try was refused, so more of its body need not be sent.
    fn pause(&self) {}
    fn into_body(self) -> Result<Self::Body, Error>;
    /// `None` if there is no way to make one.
    fn empty_body() -> Option<Self::Body> {
        None
    }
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
    fn spare(&self, body: &B) -> Cloned<B> {
        Cloned(body.clone())
    }

    #[inline]
    fn first_try(&self, request: Request<B>, _: &mut Cloned<B>) -> Request<B> {
        request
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
    fn spare(&self, _: &B) -> Recording {
        Recording::default()
    }

    #[inline]
    fn first_try(&self, request: Request<B>, spare: &mut Recording) -> Request<ReplayBody> {
        request.map(|body| {
            let (body, recording) = replay::record(body, self.limit);
            *spare = recording;
            body
        })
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

    fn empty_body() -> Option<ReplayBody> {
        Some(ReplayBody::default())
    }
}
