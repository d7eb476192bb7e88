//! The calls that the layer makes to the manager for each request.
//!
//! 1. [`try_authorize`](TokenManager::try_authorize) gives the token, or else `authorize` waits for one.
//! 2. [`on_response`](TokenManager::on_response) notes the status, and says whether it was a refusal.
//! 3. If so, [`renew`](TokenManager::renew) gives a token to retry with, or the reason not to retry.
//! 4. [`on_retry_response`](TokenManager::on_retry_response) notes how the retry went.
//!
//! The reqwest middleware makes exactly the same calls, so the two cannot decide differently.

use std::sync::Arc;

use http::{Extensions, HeaderMap, HeaderName, HeaderValue, StatusCode};
use tokio::time::Instant;

use super::TokenManager;
use crate::{
    error::{Error, ErrorKind},
    manager::shared::{Answer, Current, Message, Need, Refusal, TokenId},
    policy::refusal::{PATIENCE, Route, RouteId},
    telemetry::{self, RefusedCall},
};

/// The token for one try of one request.
#[derive(Debug)]
pub(crate) struct Authorization {
    value: HeaderValue,
    attempt: Attempt,
}

/// What the manager needs to know of a try when its response comes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Attempt {
    token: TokenId,
    /// The latest sequence number when it left. If it succeeds, the token was alive after every refusal
    /// up to that number.
    sequence: u64,
    /// It retries a request whose refusal led to this token.
    caused_refresh: bool,
}

impl Authorization {
    #[inline]
    fn new(current: &Current, sequence: u64, caused_refresh: bool) -> Self {
        Self {
            value: current.token.value.header_value(),
            attempt: Attempt { token: current.id, sequence, caused_refresh },
        }
    }

    /// Puts the token on a request, in place of any that it brought.
    #[inline]
    pub fn attach(
        self,
        header: Option<HeaderName>,
        headers: &mut HeaderMap,
    ) -> Result<Attempt, Error> {
        let Some(header) = header else { return Ok(self.attempt) };
        match headers.try_insert(header, self.value) {
            Ok(_) => Ok(self.attempt),
            Err(_) => Err(Error::config("the request", "has too many headers to take one more")),
        }
    }
}

impl TokenManager {
    /// The client's `own` manager, or else the one that the request names. Where it is unclear whose
    /// request this is, a guess could file it for the wrong customer.
    #[inline]
    pub(crate) fn for_request(extensions: &Extensions, own: Option<&Self>) -> Result<Self, Error> {
        let problem = match (own, extensions.get::<Self>()) {
            (Some(own), Some(named)) if !Arc::ptr_eq(&own.inner, &named.inner) => {
                "names another `TokenManager` than its client has; build the client with `per_request`"
            }
            (Some(tokens), _) | (None, Some(tokens)) => return Ok(tokens.clone()),
            (None, None) => {
                "names no workspace; add its `TokenManager` to the request's extensions"
            }
        };
        Err(Error::config("the request", problem))
    }

    /// The fast path: no lock, no allocation and no wait.
    #[inline]
    pub(crate) fn try_authorize(&self) -> Option<Authorization> {
        // Read the number before the slot. In the other order, a new token could be published and
        // refused in between, and a success with the old token would seem to answer that refusal.
        let sequence = self.shared().successes.sequence();
        let slot = self.shared().slot.load();
        self.ready_token(&slot).map(|current| Authorization::new(current, sequence, false))
    }

    pub(crate) fn authorize(&self) -> impl Future<Output = Result<Authorization, Error>> + use<> {
        let tokens = self.clone();
        async move { tokens.usable_token().await.map(|answer| tokens.authorization_from(&answer)) }
    }

    /// Brings an authorization up to date after a wait. `None` if its token has expired meanwhile.
    pub(crate) fn reauthorize(&self, old: &Authorization) -> Option<Authorization> {
        let sequence = self.shared().successes.sequence();
        let slot = self.shared().slot.load();
        let current = slot.unexpired()?;
        let caused_refresh = old.attempt.caused_refresh && old.attempt.token == current.id;
        Some(Authorization::new(current, sequence, caused_refresh))
    }

    /// Takes note of a first try's response, and says whether it calls for [`Self::renew`].
    #[inline]
    pub(crate) fn on_response(
        &self,
        attempt: Attempt,
        route: Route<'_>,
        status: StatusCode,
    ) -> bool {
        let shared = self.shared();
        if !status.is_success() {
            return shared.config.refusal_statuses.contains(&status);
        }
        if shared.successes.record(attempt.sequence, route) {
            // It may end an incident, so a process that is about to exit must let the worker record it.
            shared.set_unsaved(true);
            shared.inbox.wake();
        }
        false
    }

    /// A token other than the one that was refused, or the reason why there is none.
    pub(crate) fn renew(
        &self,
        attempt: Attempt,
        route: Route<'_>,
    ) -> impl Future<Output = Result<Authorization, Error>> + use<> {
        let (tokens, refusal) = (self.clone(), self.refusal(route.id()));
        let call = RefusedCall::new(route);
        async move {
            let in_use = tokens.shared().slot.load().current.as_ref().map(|current| current.id);
            let answer = if in_use == Some(attempt.token) {
                tokens.ask_worker(Need::Replacement(attempt.token, refusal), Some(call)).await
            } else {
                tokens.usable_token().await
            };
            answer.map(|answer| tokens.authorization_from(&answer))
        }
    }

    /// Takes note of a retry's response. For a second refusal, it gives the reason to pass on.
    pub(crate) fn on_retry_response(
        &self,
        attempt: Attempt,
        route: Route<'_>,
        status: StatusCode,
    ) -> Option<Error> {
        let (shared, Attempt { token, caused_refresh, .. }) = (self.shared(), attempt);
        let refused = self.on_response(attempt, route, status);
        telemetry::retried(&shared.config.name, refused);
        // After a 5xx we cannot tell whether the new token was accepted.
        if caused_refresh && !status.is_server_error() {
            let refusal = refused.then(|| (self.refusal(route.id()), RefusedCall::new(route)));
            shared.inbox.post(Message::Retried { token, route: route.id(), refusal });
        }
        refused.then(|| {
            // One call that is refused twice shows too little. Its route may have lost its right.
            if shared.slot.load().is_in_outage && shared.successes.latest() < attempt.sequence {
                return Error::all_refused().with_retry_at(shared.config.time_after(PATIENCE));
            }
            let message = format!(
                "the request got {} with a newer token too; unless other routes are refused as \
                 well, check that this API client may use the route",
                status.as_u16(),
            );
            Error::new(ErrorKind::Refused, message)
        })
    }

    pub(super) fn refusal(&self, route: RouteId) -> Refusal {
        Refusal { route, sequence: self.shared().successes.next_sequence(), at: Instant::now() }
    }

    fn authorization_from(&self, answer: &Answer) -> Authorization {
        let sequence = self.shared().successes.sequence();
        Authorization::new(&answer.current, sequence, answer.caused_refresh)
    }
}
