//! What outlives a request's first try.

use futures_util::{FutureExt, future::BoxFuture};
use http::{Request, Response};

use super::{
    mode::Spare,
    redirected::{self, Trail},
    saved::SavedHead,
};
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
    pub trail: Trail,
}

impl<S, Kept: Spare> Call<S, Kept> {
    #[inline(always)]
    pub fn new(tokens: TokenManager, service: S, head: SavedHead, spare: Kept) -> Self {
        Self { tokens, service, head, spare: Some(spare), trail: Trail::default() }
    }

    /// Tells the manager of a response. If that calls for a retry, gives the token for it.
    #[inline]
    pub fn review<B>(
        &mut self,
        attempt: Attempt,
        response: &mut Response<B>,
    ) -> Option<PendingAuthorization> {
        #[cfg(feature = "tower-http")]
        match response.extensions().get() {
            Some(tower_http::follow_redirect::RequestUri(uri)) if !self.head.is_for(uri) => {
                self.trail.ended_at(uri.clone());
            }
            _ => {}
        }
        let route = self.trail.route(self.tokens.scope(), &self.head.method, self.head.path())?;
        let Some(spare) = &self.spare else {
            let reason = self.tokens.on_retry_response(attempt, route, response.status())?;
            response.extensions_mut().insert(reason);
            return None;
        };
        self.tokens.on_response(attempt, route, response.status()).then(|| {
            spare.pause();
            self.tokens.renew(attempt, route).boxed()
        })
    }

    /// The request that was refused, to send once more.
    pub fn rebuild(&mut self, spare: Kept) -> Result<Request<Kept::Body>, Error> {
        let (mut head, ()) = self.head.restore()?.into_parts();
        let Some(hop) = self.trail.last() else {
            return Ok(Request::from_parts(head, spare.into_body()?));
        };
        let body = if hop.rewrite(&head.uri, &mut head.method, &mut head.headers)? {
            spare.into_body()?
        } else {
            let why = "put `FollowRedirect` over the layer, or use `.streaming()`";
            Kept::empty_body().ok_or_else(|| redirected::not_retried(why))?
        };
        head.uri = hop.uri.clone();
        let request = Request::from_parts(head, body);
        (self.head, self.trail) = (SavedHead::of(&request), Trail::default());
        Ok(request)
    }
}
