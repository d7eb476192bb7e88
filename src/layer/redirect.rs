//! Redirect policies that keep the token from other origins.
//!
//! reqwest and tower-http strip only the standard credential headers when a redirect leaves the
//! origin, so Clear's header would go along. These policies follow up to ten redirects within an
//! origin, and return any other redirect to the caller as the response.
//!
//! They also tell the layer or the middleware about each redirect. That decides what is sent again
//! when a later hop gets a 401:
//!
//! | Redirects are followed by | What is sent again |
//! |---|---|
//! | one of these policies | The last hop only. |
//! | another policy in reqwest, or in tower-http 0.7 with the `tower-http` feature | The last hop of a GET or HEAD, and nothing for other methods. But a redirect that ends on its first URL goes unnoticed, and so in reqwest does one whose next hop cannot connect. |
//! | anything else, such as tower-http 0.6 | Every redirect goes unnoticed. |
//!
//! After an unnoticed redirect **the original request is sent again**, and its
//! [`Delivery`](crate::Delivery) can be wrong. Where nothing is sent again, the caller gets the 401
//! with the reason `Redirected`. That also happens if the redirect dropped the body and the layer
//! lacks `.streaming()`, since it cannot make an empty body.
//!
//! With Tower, a redirect layer **over** [`ClearAuthLayer`](crate::ClearAuthLayer) is safe with any
//! policy, because each hop passes through `ClearAuthLayer` as a request of its own. A 401 that is
//! passed on may then be a later hop's, so ask the `Delivery` before you send the request again.

#[cfg(feature = "tower-http")]
use {
    crate::util::origin::Origin,
    tower_http::follow_redirect::policy::{Action, Attempt, Policy},
};

use super::redirect_chain::RedirectChain;

const MAX_REDIRECTS: usize = 10;

/// The policy for a `reqwest::Client` under [`ClearAuthMiddleware`](crate::ClearAuthMiddleware).
///
/// Whatever the policy, reqwest returns a redirect that keeps a streamed body to the caller.
///
/// # Example
///
/// ```
/// let client = reqwest::Client::builder().redirect(clear_auth::redirect::reqwest()).build()?;
/// # Ok::<(), reqwest::Error>(())
/// ```
#[cfg(feature = "reqwest")]
pub fn reqwest() -> reqwest::redirect::Policy {
    reqwest::redirect::Policy::custom(|attempt| {
        let visited = attempt.previous();
        let same_origin =
            visited.last().is_some_and(|from| from.origin() == attempt.url().origin());
        match attempt.url().as_str().parse() {
            Ok(uri) if same_origin && visited.len() <= MAX_REDIRECTS => {
                RedirectChain::report(attempt.status(), uri);
                attempt.follow()
            }
            _ => attempt.stop(),
        }
    })
}

/// The policy for tower-http's `FollowRedirect`, over or under
/// [`ClearAuthLayer`](crate::ClearAuthLayer).
///
/// tower-http returns a redirect to the caller, whatever the policy, in two cases:
///
/// - The request's URI is only a path, and `FollowRedirect` is over the layer. Give it a whole URL,
///   from [`TokenManager::url`](crate::TokenManager::url).
/// - The redirect keeps the method, as 307 and 308 do, and the request has a body. If the body is
///   `Clone`, join tower-http's `clone_body_fn` to this policy, as below.
///
/// # Example
///
/// ```
/// use tower_http::follow_redirect::{
///     FollowRedirectLayer,
///     policy::{PolicyExt, clone_body_fn},
/// };
///
/// let layer = FollowRedirectLayer::with_policy(clear_auth::redirect::tower_http());
///
/// let bodies = clone_body_fn(|body: &String| Some(body.clone()));
/// let policy = clear_auth::redirect::tower_http().and::<_, String, ()>(bodies);
/// let layer = FollowRedirectLayer::with_policy(policy);
/// ```
#[cfg(feature = "tower-http")]
pub fn tower_http() -> SameOrigin {
    SameOrigin { remaining: MAX_REDIRECTS }
}

/// The policy that [`tower_http()`] gives.
#[cfg(feature = "tower-http")]
#[derive(Clone, Copy, Debug)]
pub struct SameOrigin {
    remaining: usize,
}

#[cfg(feature = "tower-http")]
impl<B, E> Policy<B, E> for SameOrigin {
    fn redirect(&mut self, attempt: &Attempt<'_>) -> Result<Action, E> {
        let from = Origin::of(attempt.previous());
        if self.remaining == 0 || from.is_none() || from != Origin::of(attempt.location()) {
            return Ok(Action::Stop);
        }
        self.remaining -= 1;
        RedirectChain::report(attempt.status(), attempt.location().clone());
        Ok(Action::Follow)
    }
}
