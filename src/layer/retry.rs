//! Decides whether a response calls for a retry, and rebuilds the request for it.
//!
//! The inner service consumes the request, so everything that a second try needs is put aside in a
//! [`Retry`] before the first try is sent. The response future owns it until the call ends.

use futures_util::{FutureExt, future::BoxFuture};
use http::{Request, Response};

use super::{
    mode::Resend,
    redirect_chain::{self, RedirectChain},
    saved_head::SavedHead,
};
use crate::{
    error::Error,
    manager::{Attempt, Authorization, TokenManager},
};

/// Resolves to a token, or to the reason why the manager has none to give.
pub(super) type TokenFuture = BoxFuture<'static, Result<Authorization, Error>>;

/// What is needed to send a request a second time.
pub(super) struct Retry<S, B, M: Resend<B>> {
    pub tokens: TokenManager,
    /// A clone of the inner service, for any try that is sent after a wait.
    pub service: S,
    head: SavedHead,
    /// `None` once it has been taken for the retry, which is what limits a request to one retry.
    body: Option<M::Saved>,
    /// The redirects that the inner service has followed during the current try.
    pub redirects: RedirectChain,
}

impl<S, B, M: Resend<B>> Retry<S, B, M> {
    #[inline]
    pub fn new(tokens: TokenManager, service: S, head: SavedHead, body: M::Saved) -> Self {
        Self { tokens, service, head, body: Some(body), redirects: RedirectChain::default() }
    }

    /// Reports a response to the manager, which tracks successes as well as 401s.
    ///
    /// If the first try was refused, this returns the future of a replacement token. `None` means
    /// that the response goes to the caller.
    #[inline]
    pub fn on_response<ResBody>(
        &mut self,
        attempt: Attempt,
        response: &mut Response<ResBody>,
    ) -> Option<TokenFuture> {
        // tower-http records the final URI, which reveals a redirect under any policy.
        #[cfg(feature = "tower-http")]
        match response.extensions().get() {
            Some(tower_http::follow_redirect::RequestUri(uri)) if !self.head.has_uri(uri) => {
                self.redirects.ended_at(uri.clone());
            }
            _ => {}
        }
        let route =
            self.redirects.final_route(self.tokens.scope(), &self.head.method, self.head.path())?;

        let Some(body) = &self.body else {
            // This was the retry. If it was refused too, the caller gets the 401 with the reason.
            let reason = self.tokens.on_retry_response(attempt, route, response.status())?;
            response.extensions_mut().insert(reason);
            return None;
        };
        let refused = self.tokens.on_response(attempt, route, response.status());
        refused.then(|| {
            M::pause(body);
            self.tokens.renew(attempt, route).boxed()
        })
    }

    /// Rebuilds the request that was refused, without a token. After a redirect that is the last
    /// hop, and never the original request, which the server has already answered.
    pub fn rebuild_request(&mut self) -> Result<Request<B>, Error> {
        let saved = self.body.take();
        let saved = saved.ok_or_else(|| Error::config("the request", "was already retried"))?;
        let (mut head, ()) = self.head.restore()?.into_parts();
        let Some(hop) = self.redirects.last() else {
            return Ok(Request::from_parts(head, M::restore(saved)?));
        };

        let keeps_body = hop.apply(&head.uri, &mut head.method, &mut head.headers)?;
        let body = if keeps_body {
            M::restore(saved)?
        } else {
            let advice = "put `FollowRedirect` over the layer, or use `.streaming()`";
            M::empty_body().ok_or_else(|| redirect_chain::not_retried(advice))?
        };
        head.uri = hop.uri.clone();
        let request = Request::from_parts(head, body);
        // The retry's response is to be judged against the request that is sent now.
        self.head = SavedHead::of(&request);
        self.redirects = RedirectChain::default();
        Ok(request)
    }

    /// Rules out a retry. That frees the saved body, and lets a paused first try send the rest.
    pub fn give_up(&mut self) {
        self.body = None;
    }
}
