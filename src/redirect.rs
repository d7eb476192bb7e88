//! Redirect policies that keep the token from other origins.
//!
//! reqwest and tower-http strip only the standard credential headers when a redirect leaves the
//! origin, so Clear's header would go along. These policies follow up to ten redirects within an
//! origin, and hand any other back to the caller as the response.

#[cfg(feature = "tower-http")]
use {
    crate::util::origin::Origin,
    tower_http::follow_redirect::policy::{Action, Attempt, Policy},
};

const LIMIT: usize = 10;

/// The policy for a `reqwest::Client` under [`ClearAuthMiddleware`](crate::ClearAuthMiddleware).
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
        let stays = visited.last().is_some_and(|from| from.origin() == attempt.url().origin());
        if stays && visited.len() <= LIMIT { attempt.follow() } else { attempt.stop() }
    })
}

/// The policy for tower-http's `FollowRedirect`, over or under
/// [`ClearAuthLayer`](crate::ClearAuthLayer).
///
/// # Example
///
/// ```
/// use tower_http::follow_redirect::FollowRedirectLayer;
///
/// let layer = FollowRedirectLayer::with_policy(clear_auth::redirect::tower_http());
/// ```
#[cfg(feature = "tower-http")]
pub fn tower_http() -> SameOrigin {
    SameOrigin { remaining: LIMIT }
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
        // Only the layer beneath knows where a bare path went, so it may lead only to another.
        let origin = |uri: &http::Uri| uri.authority().map(|_| Origin::of(uri));
        if self.remaining == 0 || origin(attempt.previous()) != origin(attempt.location()) {
            return Ok(Action::Stop);
        }
        self.remaining -= 1;
        Ok(Action::Follow)
    }
}
