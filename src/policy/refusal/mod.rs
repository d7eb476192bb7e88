//! The 401 rule: whether a refused request means that the token is dead.
//!
//! A *refusal* is a 401, or another of the [`RefusalStatuses`]. Clear sends the same one for a revoked
//! token and for a route that this API client may not use. If we believed every refusal, one such
//! route would spend the quota and revoke the token under every healthy replica. If we believed
//! none, a revoked token would stay in use for ever. We may not test the token with a request of our
//! own, so replacing it is a *guess*, and the rule limits guesses by how good their evidence is.
//!
//! # The rule
//!
//! The shared record counts guesses, for the fleet and for each route, and each count falls by about
//! one an hour. A replica is *established* once its calls have succeeded for a minute, until none has
//! for 8 minutes. A route is *suspect* for 3 hours after it has refused a token that was good.
//! A refusal is ignored if its route has succeeded since. Otherwise the first step that fits decides:
//!
//! 1. Believe it if the fleet's count is zero, a lost token request may have revoked the token, or the
//!    token is 2 hours old (8 minutes while no replica is established).
//! 2. Believe a suspect route that has worked once it has only refused for 3 s. At a fleet count of 3 it
//!    needs 30 s, and above that, 8 minutes as a [last resort](judge_suspect).
//! 3. While a replica is established, a refusal is weak evidence unless it comes from such a replica, on a
//!    route that has worked there. Believe weak evidence if the route has made no recent guess, and the
//!    fleet's count is under 3 (4 if this replica is established, 5 if the route has worked here).
//! 4. Believe any other at once if the route's count is zero and the fleet's is under 5. If not, hold the
//!    caller until the route has only refused for 3 s. At a route count of 3 it needs 30 s, with no hold.
//!    In [three doubtful cases](needs_second_refusal), one refusal is not enough.
//!
//! # Why it holds
//!
//! The last resort aside, steps 2 and 3 guess only while the fleet's count is under 5. So does step 1 while a replica is
//! established, because the count falls by two in the 2 hours that the token takes to grow old. With
//! the count falling by 24 a day, these steps make at most 24 + 5 guesses a day, however many processes
//! come and go.
//!
//! They cannot block step 4, which is how an established replica recovers from a revocation in 3 s. A
//! route that misleads step 4 raises its own count until we stop acting on its refusals. It then accepts
//! a token that it has refused, and so becomes suspect. Step 4 and the last resort raise the fleet's
//! count too, so their guesses mostly take the place of the other steps' rather than add to them.
//!
//! [`judge`] is the rule, and is pure. The worker's `traffic` module gathers its [`Evidence`].

mod guesses;
mod route;
mod statuses;
#[cfg(test)]
mod tests;

use std::time::Duration;

pub(crate) use self::{
    guesses::{Guess, Guesses, RouteGuesses},
    route::{Route, RouteId, RouteKey},
    statuses::RefusalStatuses,
};
use crate::util::time::MINUTE;

/// How long a replica's calls must succeed before it is established.
pub(crate) const ESTABLISHED_AFTER: Duration = MINUTE;
/// How long others defer to an established replica that has gone quiet, and the age at which any
/// refusal replaces a token after that. It is inside the ten minutes that recovery may take, and
/// longer than the budget takes to earn a request, so these guesses never drain it.
pub(crate) const QUIET_PERIOD: Duration = Duration::from_secs(8 * 60);
/// The longest that a caller is held. It leaves 2 s of the promised 5 s for the token request.
pub(crate) const HOLD: Duration = Duration::from_secs(3);
/// Longer than a hold, so the first refusals go back to their callers. That gives a route which
/// refuses only some requests the chance to show it, by accepting the same token again.
const LONG_STREAK: Duration = Duration::from_secs(30);
/// An established replica may call only routes that check no token, and so never see a revocation.
/// This bounds the others' wait. It is over an hour, so that the fleet's count still drains.
const OLD_TOKEN: Duration = Duration::from_secs(2 * 60 * 60);

/// Everything that bears on one refusal of the token in use.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Evidence {
    pub token_age: Duration,
    pub token_may_be_revoked: bool,
    pub established: Established,
    pub fleet_guesses: u32,
    pub route_guesses: u32,
    /// Lasts longer than `route_guesses`; see [`Guesses::has_guessed_lately`].
    pub route_guessed_lately: bool,
    pub route_is_suspect: bool,
    pub route_success: LastSuccess,
    /// How many tokens the route has refused since its last success, of those that were fetched for it.
    pub new_tokens_refused: usize,
    /// A guess of the [last resort](judge_suspect) has proved wrong in the last 3 hours.
    pub last_resort_misled: bool,
    /// The time from the route's first refusal since its last success to this one. It is zero for a
    /// route that has never worked, since refusing is all that such a route can be expected to do.
    pub route_streak: Duration,
    /// How long this request's caller has been held.
    pub held_for: Duration,
    /// Another route has succeeded since the refusal. That proves little: it may check no token.
    pub other_route_succeeded: bool,
}

/// Which replica is established. If several are, this one comes first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Established {
    #[default]
    Nobody,
    AnotherReplica,
    ThisReplica,
}

/// When the refused route last succeeded on this replica.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum LastSuccess {
    #[default]
    Never,
    BeforeRefusal,
    SinceRefusal,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Replace(Counted),
    /// Hold the caller for this long, and judge again.
    Hold(Duration),
    /// Keep the token, and hand the refusal to the caller.
    Keep,
}

/// Which counts a replacement raises.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Counted {
    /// This is no guess: a lost token request has probably revoked the token.
    Nowhere,
    /// No replica is established, so there is none to protect. Raising the fleet's count all through
    /// an outage at Clear would only slow the first recovery after it.
    ForRoute,
    ForRouteAndFleet,
    /// The same, and if it proves wrong, the [last resort](judge_suspect) is suspended.
    AsLastResort,
}

pub(crate) fn judge(evidence: &Evidence) -> Verdict {
    let &Evidence { established, fleet_guesses, route_guesses, route_success, .. } = evidence;
    let has_worked = route_success != LastSuccess::Never;
    let replace_if = |believed| match believed {
        true => Verdict::Replace(Counted::ForRouteAndFleet),
        false => Verdict::Keep,
    };

    if route_success == LastSuccess::SinceRefusal {
        return Verdict::Keep;
    }

    // Step 1.
    if evidence.token_may_be_revoked {
        return Verdict::Replace(Counted::Nowhere);
    }
    if fleet_guesses == 0 || evidence.token_age >= OLD_TOKEN {
        return replace_if(true);
    }
    if established == Established::Nobody && evidence.token_age >= QUIET_PERIOD {
        return Verdict::Replace(Counted::ForRoute);
    }

    // Step 2.
    if evidence.route_is_suspect {
        return judge_suspect(evidence);
    }

    // Step 3.
    let is_first_guess = !evidence.route_guessed_lately;
    match (established, has_worked) {
        (Established::AnotherReplica, false) => {
            return replace_if(is_first_guess && fleet_guesses < 3);
        }
        (Established::ThisReplica, false) => {
            return replace_if(is_first_guess && fleet_guesses < 4);
        }
        (Established::AnotherReplica, true) => {
            return replace_if(route_guesses == 0 && fleet_guesses < 5);
        }
        (Established::ThisReplica, true) | (Established::Nobody, _) => {}
    }

    // Step 4.
    let refused_for = evidence.route_streak + evidence.held_for;
    if route_guesses == 0 && fleet_guesses < 5 {
        replace_if(true)
    } else if route_guesses >= guesses::ROUTE.limit {
        replace_if(evidence.route_streak >= LONG_STREAK)
    } else if evidence.route_streak.is_zero() && needs_second_refusal(evidence) {
        Verdict::Keep
    } else if refused_for < HOLD {
        Verdict::Hold(HOLD - refused_for)
    } else {
        replace_if(true)
    }
}

/// Step 2 of the rule.
///
/// A good route becomes suspect when Clear has an outage in which it refuses every token. If the replica
/// also calls a route that checks no token, it stays established through a later revocation, and only the
/// suspect route can tell. So 8 minutes of refusals are believed whatever the fleet's count. That last
/// resort is suspended for 3 hours when it proves wrong, as it does for a route that comes and goes.
fn judge_suspect(evidence: &Evidence) -> Verdict {
    let &Evidence { route_streak, new_tokens_refused, .. } = evidence;
    let is_long_enough = match evidence.fleet_guesses {
        0..3 => route_streak >= HOLD,
        3 => route_streak >= LONG_STREAK,
        _ => false,
    };
    let is_last_resort = route_streak >= QUIET_PERIOD && !evidence.last_resort_misled;
    match new_tokens_refused {
        0 if is_long_enough => Verdict::Replace(Counted::ForRouteAndFleet),
        0 if is_last_resort => Verdict::Replace(Counted::AsLastResort),
        // One new token may have been revoked as it arrived. After two, the route is at fault.
        1 if is_last_resort => Verdict::Replace(Counted::ForRouteAndFleet),
        _ => Verdict::Keep,
    }
}

/// Whether to hand a route's first refusal back, because:
///
/// - the fleet's count is at its limit, and this route has guessed recently; or
/// - the fleet's count is at its limit, and other routes still succeed; or
/// - this route has never worked, and other routes still succeed.
///
/// A route that refuses only some requests then shows that by its next success, at no cost in tokens.
fn needs_second_refusal(evidence: &Evidence) -> bool {
    let fleet_is_at_limit = evidence.fleet_guesses >= guesses::FLEET.limit;
    let never_worked = evidence.route_success == LastSuccess::Never;
    (fleet_is_at_limit && evidence.route_guesses > 0)
        || (evidence.other_route_succeeded && (fleet_is_at_limit || never_worked))
}
