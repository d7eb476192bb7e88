//! The two ways to keep a body for the retry.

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

impl Default for Streaming {
    fn default() -> Self {
        Self { limit: replay::DEFAULT_LIMIT }
    }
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
    type Spare;

    fn only_once(&self, body: B) -> Self::Body;
    fn split(&self, body: B) -> (Self::Body, Self::Spare);
    /// The first try was refused, so more of its body need not be sent.
    fn pause(spare: &Self::Spare);
    fn again(spare: Self::Spare) -> Result<Self::Body, Error>;
}

#[diagnostic::do_not_recommend]
impl<B: Clone> Mode<B> for Cloning {
    type Body = B;
    type Spare = B;

    fn only_once(&self, body: B) -> B {
        body
    }

    fn split(&self, body: B) -> (B, B) {
        let spare = body.clone();
        (body, spare)
    }

    fn pause(_: &B) {}

    fn again(spare: B) -> Result<B, Error> {
        Ok(spare)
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

    fn split(&self, body: B) -> (ReplayBody, Recording) {
        replay::record(body, self.limit)
    }

    fn pause(spare: &Recording) {
        spare.pause();
    }

    fn again(spare: Recording) -> Result<ReplayBody, Error> {
        spare.replay()
    }
}
