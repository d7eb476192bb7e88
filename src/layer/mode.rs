//! The two ways to keep a request's body for the retry.
//!
//! The inner service consumes the body, so a retry needs a second one. [`Cloning`] clones the body
//! beforehand. [`Streaming`] works for any body, by recording it as it is sent; see
//! [`replay`].
//!
//! Each mode implements two traits: [`Mode`] for the first try, and [`Resend`] for the retry. They
//! are separate so that the response future, which needs only `Resend`, does not depend on the type
//! of the caller's body. Neither trait is exported, so other crates cannot add a mode.

use http::Request;
use http_body::Body;
use tower::BoxError;

use super::replay::{self, Recording, ReplayBody};
use crate::error::Error;

/// The default mode of [`ClearAuthLayer`](crate::ClearAuthLayer): the body is cloned for a retry.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Cloning;

/// The mode that [`ClearAuthLayer::streaming`](crate::ClearAuthLayer::streaming) picks: the body is
/// recorded for a retry.
#[derive(Clone, Copy, Debug)]
pub struct Streaming {
    pub(crate) limit: usize,
}

/// Prepares a caller's body, of type `B`, for the first try.
#[diagnostic::on_unimplemented(
    message = "`ClearAuthLayer` cannot send a body of type `{B}` twice",
    label = "a retry after a 401 needs the body again",
    note = "if the body is not `Clone`, use `ClearAuthLayer::new(tokens).streaming()`",
    note = "with `.streaming()`, the body must be `http_body::Body + Send + 'static`"
)]
pub trait Mode<B>: Resend<<Self as Mode<B>>::Body> {
    /// The body that the inner service gets.
    type Body;

    /// Converts the body of a request that gets no token, and so is never retried.
    fn pass_through(&self, body: B) -> Self::Body;

    /// Returns the request for its first try, and what is kept of its body for the retry.
    fn first_try(&self, request: Request<B>) -> (Request<Self::Body>, Self::Saved);
}

/// Makes the retry's body, of the type `B` that the inner service takes.
pub trait Resend<B> {
    /// What is kept of a body during the first try.
    type Saved;

    /// Stops the first try from sending more of its body, because it has been refused.
    fn pause(saved: &Self::Saved);

    /// Returns the whole body again, or the reason why it is no longer available.
    fn restore(saved: Self::Saved) -> Result<B, Error>;

    /// Returns an empty body, for when a redirect has turned the request into a GET. `None` if this
    /// mode has no way to make one.
    fn empty_body() -> Option<B>;
}

#[diagnostic::do_not_recommend]
impl<B: Clone> Mode<B> for Cloning {
    type Body = B;

    fn pass_through(&self, body: B) -> B {
        body
    }

    #[inline]
    fn first_try(&self, request: Request<B>) -> (Request<B>, B) {
        let saved = request.body().clone();
        (request, saved)
    }
}

impl<B> Resend<B> for Cloning {
    type Saved = B;

    fn pause(_: &B) {}

    fn restore(saved: B) -> Result<B, Error> {
        Ok(saved)
    }

    fn empty_body() -> Option<B> {
        None
    }
}

impl<B> Mode<B> for Streaming
where
    B: Body + Send + 'static,
    B::Error: Into<BoxError>,
{
    type Body = ReplayBody;

    fn pass_through(&self, body: B) -> ReplayBody {
        replay::record(body, 0).0
    }

    #[inline]
    fn first_try(&self, request: Request<B>) -> (Request<ReplayBody>, Recording) {
        let (head, body) = request.into_parts();
        let (body, recording) = replay::record(body, self.limit);
        (Request::from_parts(head, body), recording)
    }
}

impl Resend<ReplayBody> for Streaming {
    type Saved = Recording;

    fn pause(saved: &Recording) {
        saved.pause();
    }

    fn restore(saved: Recording) -> Result<ReplayBody, Error> {
        saved.replay()
    }

    fn empty_body() -> Option<ReplayBody> {
        Some(ReplayBody::default())
    }
}
