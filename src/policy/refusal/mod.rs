//! The 401 rule: whether a refused request means that the token is dead.
//!
//! A *refusal* is a 401, or another status that the user has listed. It has three likely causes: the token
//! was revoked, Clear is refusing everything for a while, or the route takes another kind of token and
//! always refuses ours. If we believed every refusal, the last two would spend the quota. If we believed
//! none, a revoked token would stay in use for ever. We may not test the token with a request of our
//! own, so replacing it is a *guess*, and what follows a guess tells the causes apart:
//!
//! - If the retry succeeds, it was a revocation.
//! - If no call succeeds, it is an [`Incident`]. That says nothing against any route.
//! - If only other routes succeed, this one is at fault.
//!
//! # The rule
//!
//! The record counts [`Guesses`], for the fleet and for each route; each count falls by about one an hour.
//! A replica is *established* once its calls have succeeded for a minute, until none has for 8 minutes.
//! A route is *suspect* once it has refused three tokens in a row that others accepted, and for 135 minutes after
//! it accepts a token that we kept despite its refusal. One that is not suspect is *trusted* in two cases: no
//! replica is established, or this one is and the route has worked on it.
//!
//! A refusal is ignored if its route has succeeded since. Otherwise it is believed if:
//!
//! 1. there is nothing to lose, because a lost token request may have revoked the token, or because no call
//!    succeeds and a back-off has passed. In an incident that doubles from 10 s to 8 minutes, and the other
//!    steps wait for it too. Outside one, it takes a token of 8 minutes and no established replica; or
//! 2. guesses have been few: the fleet's count is zero, or the token is 2 hours old, or the route is not
//!    suspect, its count is zero and the fleet's is under a ceiling. That is 3, plus 1 if the route has
//!    worked here, plus 1 for *precedence*, which a replica has unless only another is established; or
//! 3. the route goes on refusing. For a trusted route whose count is under 3, holding its caller for 3 s will
//!    do. Any other must have worked, refuse for 10 s, and be trusted or find the fleet's count under 4.
//!
//! A *doubtful* first refusal is handed back instead of held. It is one that another route's success has
//! followed, if its own has never worked or the fleet's count is over 5; at such a count, it is also one whose
//! route's count is not zero. Otherwise each of many routes that refuse now and then would cost three tokens.
//!
//! # Why it holds
//!
//! Step 2, and step 3 for an untrusted route, cannot take the fleet's count past 5. (For a token to grow 2
//! hours old, the count must first fall by 2.) The count falls by 24 a day, so they make at most 24 + 5
//! guesses a day, however many processes come and go.
//!
//! The fleet's count cannot stop a trusted route, and an incident costs no route its trust. That is how an
//! established replica recovers in 3 s. If a trusted route misleads us, each guess raises its own count. At 3
//! its refusals go back to their callers for 10 s. In that time it accepts a token that it has refused,
//! and becomes suspect.
//!
//! [`judge`] is the rule, and is pure. The worker's `traffic` module gathers its [`Evidence`].

mod guesses;
mod incident;
mod route;
#[cfg(test)]
mod tests;

use std::time::Duration;

pub(crate) use self::{
    guesses::{Guess, GuessKind, Guesses, RouteGuesses},
    incident::Incident,
    route::{Route, RouteId, RouteKey},
};
use crate::util::time::{MINUTE, Time};

/// How long a replica's calls must succeed before it is established.
pub(crate) const ESTABLISHED_AFTER: Duration = MINUTE;
/// The rule's 8 minutes. It is inside the ten minutes that recovery may take, and longer than the budget
/// takes to earn a request, so guesses that are this far apart never drain it.
pub(crate) const QUIET_PERIOD: Duration = Duration::from_secs(8 * 60);
/// The longest that a caller is held. It leaves 2 s of the promised 5 s for the token request.
pub(crate) const HOLD: Duration = Duration::from_secs(3);
/// How long refusals must last before a doubted route is believed, or a new token is given up on. It lets
/// a route that refuses only some requests show that, by accepting the same token again.
pub(crate) const PATIENCE: Duration = Duration::from_secs(10);
/// An established replica may call only routes that check no token, and so never see a revocation.
/// This bounds the others' wait. It is over an hour, so that the fleet's count still drains.
const OLD_TOKEN: Duration = Duration::from_secs(2 * 60 * 60);

/// What this replica knows of one refusal of the token in use.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Evidence {
    pub token_age: Duration,
    pub token_may_be_revoked: bool,
    pub established: Established,
    /// The route has succeeded on this replica at some time.
    pub route_has_worked: bool,
    /// How many tokens the route has refused since its last success, of those that some call succeeded with.
    pub tokens_refused: u32,
    /// The time from the route's first refusal of this token to this one. It is zero for a route that has
    /// never worked, since refusing is all that such a route can be expected to do.
    pub streak: Duration,
    /// This replica made the last guess, and no call has succeeded since.
    pub has_guessed: bool,
    /// How long this request's caller has been held.
    pub held_for: Duration,
    /// Another route has succeeded since the refusal. That proves little: it may check no token.
    pub other_route_succeeded: bool,
}

impl Evidence {
    /// A revocation explains one refused token, and an incident just before it explains another.
    fn is_at_fault(&self) -> bool {
        self.tokens_refused > 2
    }
}

/// Which replica is established. If several are, this one comes first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Established {
    #[default]
    Nobody,
    AnotherReplica,
    ThisReplica,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Replace(Guess),
    /// Hold the caller for this long, and judge again.
    Hold(Duration),
    /// Keep the token, and hand the refusal to the caller.
    Keep,
}

/// Whether a refusal is more likely the token's fault or Clear's than the route's, whatever the verdict.
pub(crate) fn blames_token(id: RouteId, evidence: Evidence, guesses: &Guesses, now: Time) -> bool {
    let route = RouteKey::new(id, evidence.route_has_worked, evidence.established);
    // Even a suspect route accepts a good token now and then.
    let is_suspect = guesses.is_suspect(route, now) && evidence.streak < PATIENCE;
    (evidence.route_has_worked && !evidence.is_at_fault() && !is_suspect)
        || guesses
            .open_incident(now)
            .is_some_and(|incident| incident.witness.is_some() && incident.guesses > 1)
}

pub(crate) fn judge(id: RouteId, evidence: Evidence, guesses: &Guesses, now: Time) -> Verdict {
    let Evidence { token_age, established, route_has_worked, streak, .. } = evidence;
    let route = RouteKey::new(id, route_has_worked, established);
    let (fleet_count, route_count) = (guesses.of_fleet(now), guesses.of_route(route, now));
    let is_at_fault = evidence.is_at_fault();
    let is_suspect = is_at_fault || guesses.is_suspect(route, now);
    let is_trusted = !is_suspect && (route.has_worked || established == Established::Nobody);
    let kind = if is_trusted { GuessKind::Trusted } else { GuessKind::Untrusted };
    let replace = |kind| Verdict::Replace(Guess { route, kind });

    // Weaker evidence stops at a lower count, and so leaves guesses for the stronger.
    let has_precedence = established != Established::AnotherReplica;
    let ceiling = 3 + u32::from(route_has_worked) + u32::from(has_precedence);
    let is_first_guess = route_count == 0 && !is_suspect && fleet_count < ceiling;

    // Step 1.
    if evidence.token_may_be_revoked {
        return replace(GuessKind::Free);
    }
    if let Some(incident) = guesses.open_incident(now) {
        // What looks like an incident may be a route that always refuses, which must not delay the first
        // refusal of one that works. A short job knows of no such route, so it goes by those not yet tried.
        let is_news = if route.has_worked {
            is_trusted && incident.witness.is_none()
        } else {
            let is_witnessed =
                evidence.has_guessed || (incident.witness.is_some() && !incident.is_long());
            is_trusted && is_first_guess && !is_witnessed
        };
        if !is_news && !incident.wait(now).is_zero() {
            return Verdict::Keep;
        }
        if !is_news && (incident.witness.is_some() || has_precedence) {
            return replace(GuessKind::Repeated);
        }
    } else if established == Established::Nobody && token_age >= QUIET_PERIOD && !is_first_guess {
        return replace(GuessKind::Free);
    }

    // Step 2.
    if is_first_guess || fleet_count == 0 || token_age >= OLD_TOKEN {
        return replace(kind);
    }

    // Step 3.
    let is_doubtful = match fleet_count {
        0..=5 => evidence.other_route_succeeded && !route_has_worked,
        _ => evidence.other_route_succeeded || route_count > 0,
    };
    if is_trusted && route_count < 3 && !(is_doubtful && streak.is_zero()) {
        let hold_left = HOLD.saturating_sub(streak + evidence.held_for);
        return if hold_left.is_zero() { replace(kind) } else { Verdict::Hold(hold_left) };
    }
    let has_gone_on = streak >= PATIENCE && !is_at_fault && (is_trusted || fleet_count < 4);
    if has_gone_on { replace(kind) } else { Verdict::Keep }
}
