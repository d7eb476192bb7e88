//! A request's dealings with the manager. The Tower layer and the reqwest middleware both make
//! exactly these calls, so they cannot decide differently.

use std::sync::Arc;

use http::{Extensions, HeaderMap, HeaderName, HeaderValue, StatusCode};

use super::{
    TokenManager,
    inbox::{Answer, Message, Need, Refusal},
    slot::Live,
    telemetry,
};
use crate::error::{Error, ErrorKind};

/// What a request calls.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Route<'a> {
    #[expect(dead_code)]
    pub method: &'a [u8],
    pub path: &'a [u8],
}

/// The token for one try of one request.
#[derive(Debug)]
pub(crate) struct Authorization {
    value: HeaderValue,
    attempt: Attempt,
}

/// What the manager needs to know of a try when its response comes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Attempt {
    generation: u64,
    ticket: u64,
    witness: bool,
}

impl Authorization {
    #[inline]
    fn new(live: &Live, ticket: u64, witness: bool) -> Self {
        Self {
            value: live.token.value.header_value(),
            attempt: Attempt { generation: live.generation, ticket, witness },
        }
    }

    /// Puts the token on a request, in place of any that it brought.
    #[inline(always)]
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
    #[inline(always)]
    pub(crate) fn try_authorize(&self) -> Option<Authorization> {
        // The ticket is read first, so that the token is at least as new as the ticket.
        let ticket = self.board().evidence.last_ticket();
        let slot = self.board().slot.load();
        slot.ready().map(|live| Authorization::new(live, ticket, false))
    }

    pub(crate) fn authorize(&self) -> impl Future<Output = Result<Authorization, Error>> + use<> {
        let tokens = self.clone();
        async move { tokens.usable_token().await.map(|it| tokens.pass_from(&it)) }
    }

    /// Brings a pass up to date after a wait. `None` if its token has expired meanwhile.
    pub(crate) fn reauthorize(&self, authorization: &Authorization) -> Option<Authorization> {
        let ticket = self.board().evidence.last_ticket();
        let slot = self.board().slot.load();
        let live = slot.unexpired()?;
        let witness =
            authorization.attempt.witness && authorization.attempt.generation == live.generation;
        Some(Authorization::new(live, ticket, witness))
    }

    /// Takes note of a first try's response, and says whether it calls for [`Self::renew`].
    #[inline]
    pub(crate) fn on_response(
        &self,
        attempt: Attempt,
        route: Route<'_>,
        status: StatusCode,
    ) -> bool {
        let board = self.board();
        if status.is_success() && board.evidence.accept(attempt.ticket, route.path) {
            board.inbox.ring();
        }
        status == StatusCode::UNAUTHORIZED
    }

    /// A token other than the one that was refused, or the reason why there is none.
    pub(crate) fn renew(
        &self,
        attempt: Attempt,
        route: Route<'_>,
    ) -> impl Future<Output = Result<Authorization, Error>> + use<> {
        let refusal = self.refusal(attempt, route);
        let tokens = self.clone();
        async move {
            let answer = if tokens.generation() == Some(refusal.generation) {
                let asking = tokens.ask_worker(Need::Replacement(refusal));
                tokens.within_limit(asking).await
            } else {
                tokens.usable_token().await
            };
            answer.map(|it| tokens.pass_from(&it))
        }
    }

    /// Takes note of a retry's response. For a second 401, it gives the reason to pass on.
    pub(crate) fn on_retry_response(
        &self,
        attempt: Attempt,
        route: Route<'_>,
        status: StatusCode,
    ) -> Option<Error> {
        let board = self.board();
        let Attempt { generation, witness, .. } = attempt;
        let refused = self.on_response(attempt, route, status);
        telemetry::retried(&board.config.name, refused);
        if refused {
            board.evidence.disprove(route.path);
            let refusal = self.refusal(attempt, route);
            board.inbox.post(Message::RefusedTwice { refusal, witness });
            let message = "the request got 401 with a newer token too; check that this API client \
                           may use the route, and that no other system uses its secret";
            return Some(Error::new(ErrorKind::Refused, message));
        }
        if witness && !status.is_server_error() {
            board.inbox.post(Message::Cured { generation });
        }
        None
    }

    fn refusal(&self, attempt: Attempt, route: Route<'_>) -> Refusal {
        let evidence = &self.board().evidence;
        Refusal {
            generation: attempt.generation,
            ticket: evidence.draw_ticket(),
            route: evidence.route(route.path),
        }
    }

    fn generation(&self) -> Option<u64> {
        self.board().slot.load().live.as_ref().map(|it| it.generation)
    }

    fn pass_from(&self, answer: &Answer) -> Authorization {
        Authorization::new(&answer.live, self.board().evidence.last_ticket(), answer.witness)
    }
}
