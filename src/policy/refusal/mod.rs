//! The 401 rule: whether a refused request means that the token is dead.
//!
//! A *refusal* is a 401, or another status that the user has listed. Clear sends the same one for a revoked
//! token and for a route that this API client may not use. If we believed every refusal, one such
//! route would spend the quota and revoke the token under every healthy replica. If we believed
//! none, a revoked token would stay in use for ever. We may not test the token with a request of our
//! own, so replacing it is a *guess*, and the rule limits guesses by how good their evidence is.
//!
//! # The rule
//!
//! The record counts [`Guesses`], for the fleet and for each route; each count falls by about one an hour.
//! A replica is *established* once its calls have succeeded for a minute, until none has for 8 minutes.
//! A route is *suspect* for 3 hours after it refuses a good token. One that is not suspect is *trusted* in
//! two cases: no replica is established, or this one is and the route has worked on it.
//!
//! A refusal is ignored if its route has succeeded since. Otherwise it is believed if:
//!
//! 1. there is nothing to lose, because a lost token request may have revoked the token, or because no
//!    replica is established and the token is 8 minutes old; or
//! 2. guesses have been few: the fleet's count is zero, or the token is 2 hours old, or the route is not
//!    suspect, its count is zero and the fleet's is under a ceiling. That is 3, plus 1 if the route has
//!    worked here, plus 1 if this replica is established or none is; or
//! 3. a route that has worked goes on refusing, for 3 s at a count under 3 and for 30 s at 3. A trusted route
//!    goes by its own count, and holding its caller for 3 s will do. Any other goes by the fleet's count; or
//! 4. as a last resort, such a route has gone on for 8 minutes, and no last resort was wrong in 3 hours.
//!
//! A route that has refused three tokens in a row is suspect until it succeeds, and gets no step 3 or 4.
//!
//! # Why it holds
//!
//! Step 2, and step 3 for an untrusted route, cannot take the fleet's count past 5. (For a token to grow 2
//! hours old, the count must first fall by 2.) The count falls by 24 a day, so they make at most 24 + 5
//! guesses a day, however many processes come and go. The other guesses that could harm an established
//! replica raise the count too, and so take the place of those rather than add to them.
//!
//! The fleet's count cannot stop a trusted route: at worst its first refusal is handed back. That is how an
//! established replica recovers in 3 s. If a trusted route misleads us, each guess raises its own count. At 3
//! we wait 30 s before believing it, and its guesses may not use the budget's reserve. In that time it accepts
//! a token that it has refused, and becomes suspect.
//!
//! Step 4 is for a good route that became suspect in an outage at Clear. If its replica also calls a route
//! that checks no token, it stays established through a revocation, and nothing else would notice.
//!
//! [`judge`] is the rule, and is pure. The worker's `traffic` module gathers its [`Evidence`].

mod guesses;
mod route;
#[cfg(test)]
mod tests;

use std::time::Duration;

pub(crate) use self::{
    guesses::{Guess, GuessKind, Guesses, RouteGuesses},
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
/// Longer than a hold, so the first refusals go back to their callers. That gives a route which
/// refuses only some requests the chance to show it, by accepting the same token again.
const LONG_STREAK: Duration = Duration::from_secs(30);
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
    /// How many tokens the route has refused since its last success, including the one in use.
    pub tokens_refused: u32,
    /// The time from the route's first refusal of this token to this one. It is zero for a route that has
    /// never worked, since refusing is all that such a route can be expected to do.
    pub streak: Duration,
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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Replace(Guess),
    /// Hold the caller for this long, and judge again.
    Hold(Duration),
    /// Keep the token, and hand the refusal to the caller.
    Keep,
}

pub(crate) fn judge(id: RouteId, evidence: Evidence, guesses: &Guesses, now: Time) -> Verdict {
    let Evidence { token_age, established, route_has_worked, streak, .. } = evidence;
    let route = RouteKey::new(id, route_has_worked, established);
    let (fleet_count, route_count) = (guesses.of_fleet(now), guesses.of_route(route, now));
    // One new token may have been revoked as it arrived. A route that has refused the original token and
    // two replacements is at fault, so further refusals prove nothing.
    let is_at_fault = evidence.tokens_refused > 2;
    let is_suspect = is_at_fault || guesses.is_suspect(route, now);
    let is_trusted = !is_suspect && (route.has_worked || established == Established::Nobody);
    let kind = if is_trusted { GuessKind::Trusted } else { GuessKind::Untrusted };
    let replace = |kind| Verdict::Replace(Guess { route, kind });

    // Step 1.
    let is_old_and_nobody_is_established =
        established == Established::Nobody && token_age >= QUIET_PERIOD;
    if evidence.token_may_be_revoked || is_old_and_nobody_is_established {
        return replace(GuessKind::Free);
    }

    // Step 2. Weaker evidence stops at a lower count, and so leaves guesses for the stronger.
    let has_precedence = established != Established::AnotherReplica;
    let ceiling = 3 + u32::from(route_has_worked) + u32::from(has_precedence);
    let is_first_guess = route_count == 0 && !is_suspect;
    if fleet_count == 0 || token_age >= OLD_TOKEN || (is_first_guess && fleet_count < ceiling) {
        return replace(kind);
    }

    // Steps 3 and 4. A held refusal becomes a guess after 3 s, unless a call on its route succeeds first.
    // So a doubtful one is handed back, and a route that refuses only some requests shows that at no cost in tokens.
    // Without this, dozens of routes, or one that is seldom called, could guess past every ceiling.
    let is_doubtful = match fleet_count {
        0..=5 => evidence.other_route_succeeded && !route_has_worked,
        _ => evidence.other_route_succeeded || route_count > 0,
    };
    let may_hold = is_trusted && !(is_doubtful && streak.is_zero());
    let hold_left = HOLD.saturating_sub(streak + evidence.held_for);
    match if is_trusted { route_count } else { fleet_count } {
        _ if is_at_fault => Verdict::Keep,
        0..3 if may_hold && !hold_left.is_zero() => Verdict::Hold(hold_left),
        0..3 if may_hold || streak >= HOLD => replace(kind),
        // Untrusted even for a trusted route, so that this guess may not use the budget's reserve.
        3 if streak >= LONG_STREAK => replace(GuessKind::Untrusted),
        _ if streak >= QUIET_PERIOD && !guesses.is_suspect(RouteKey::LAST_RESORT, now) => {
            replace(GuessKind::LastResort)
        }
        _ => Verdict::Keep,
    }
}
