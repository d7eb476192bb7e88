//! What outlives a request's first try.

use futures_util::{FutureExt, future::BoxFuture};
use http::Response;

use super::{mode::Spare, saved::SavedHead};
use crate::{
    error::Error,
    manager::{Pass, Stamp, TokenManager},
};

pub(super) type LaterPass = BoxFuture<'static, Result<Pass, Error>>;

pub(super) struct Call<S, Kept> {
    pub tokens: TokenManager,
    pub service: S,
    pub head: SavedHead,
    /// `None` once the retry has begun.
    pub spare: Option<Kept>,
}

impl<S, Kept: Spare> Call<S, Kept> {
    /// Tells the manager of a response. If that calls for a retry, gives the token for it.
    #[inline]
    pub fn review<B>(&self, stamp: Stamp, response: &mut Response<B>) -> Option<LaterPass> {
        let (path, status) = (self.head.path(), response.status());
        let Some(spare) = &self.spare else {
            let reason = self.tokens.second_response(stamp, path, status)?;
            response.extensions_mut().insert(reason);
            return None;
        };
        self.tokens.first_response(stamp, path, status).then(|| {
            spare.pause();
            self.tokens.renew(stamp, path).boxed()
        })
    }
}
