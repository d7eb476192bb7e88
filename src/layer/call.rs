//! What outlives a request's first try.

use futures_util::{FutureExt, future::BoxFuture};
use http::Response;

use super::{mode::Spare, saved::SavedHead};
use crate::{
    error::Error,
    manager::{Attempt, Authorization, TokenManager},
};

pub(super) type PendingAuthorization = BoxFuture<'static, Result<Authorization, Error>>;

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
    pub fn review<B>(
        &self,
        attempt: Attempt,
        response: &mut Response<B>,
    ) -> Option<PendingAuthorization> {
        let (route, status) = (self.head.route(), response.status());
        let Some(spare) = &self.spare else {
            let reason = self.tokens.on_retry_response(attempt, route, status)?;
            response.extensions_mut().insert(reason);
            return None;
        };
        self.tokens.on_response(attempt, route, status).then(|| {
            spare.pause();
            self.tokens.renew(attempt, route).boxed()
        })
    }
}
