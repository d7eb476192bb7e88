//! The one rule for whether a refused token is dead. It reads no clock and keeps no state.
//!
//! There are three grounds for replacing the token, and any one is enough:
//!
//! 1. The first refusal in an hour is believed. If the new token cures it, so is the next.
//! 2. A route that has worked now only refuses, whatever other routes do.
//! 3. No request at all succeeds.
//!
//! The last two must go on for 3 s. Each time that one misleads, it must go on for longer.

use std::time::Duration;

use crate::{
    limits::{LONGEST_PATIENCE, RAISED_PATIENCE, SHORTEST_PATIENCE, TRUST_PERIOD, YOUNG_TOKEN},
    util::time::doubling,
};

/// All that bears on one refusal of the token in use.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Evidence {
    pub fleet: FleetEvidence,
    /// Some request has succeeded with this token.
    pub token_has_worked: bool,
    /// Some route has lately refused a token that was new, or was working elsewhere.
    pub has_bad_route: bool,
    /// All of this replica's requests.
    pub everything: Streak,
    /// The refused request's route, if that has ever worked.
    pub route: Option<Streak>,
    /// How many new tokens the route has refused since it last worked.
    pub new_tokens_refused: u32,
}

/// The evidence that comes from the shared record.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct FleetEvidence {
    /// A refusal has replaced a token within the hour, and is not known to have been right.
    pub is_wary: bool,
    /// Over half of the burst is spent. Guesses may spend only the first half.
    pub is_low_on_budget: bool,
    pub token_age: Duration,
    /// A token request has failed in a way that may have revoked this token.
    pub token_may_be_revoked: bool,
    /// Requests succeed on another replica, and none has on this one.
    pub works_only_elsewhere: bool,
}

/// A run of refusals that no success has broken.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Streak {
    /// `None` if a request has succeeded since this refusal.
    pub length: Option<Duration>,
    /// How often such a run has led to a token that cured nothing.
    pub false_alarms: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Replace(Ground),
    /// Hold the caller for this long, and judge again.
    Watch(Duration),
    /// The caller gets the refusal.
    Keep,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ground {
    Believed,
    RouteStopped,
    NothingSucceeds,
}

pub(super) fn judge(evidence: &Evidence) -> Verdict {
    let fleet = evidence.fleet;
    let would_fail_retries = evidence.has_bad_route && fleet.token_age < YOUNG_TOKEN;
    if !(fleet.is_wary || fleet.is_low_on_budget || would_fail_retries) {
        return Verdict::Replace(Ground::Believed);
    }
    let grounds = [
        route_stopped(evidence).map(|left| (left, Ground::RouteStopped)),
        nothing_succeeds(evidence).map(|left| (left, Ground::NothingSucceeds)),
    ];
    match grounds.into_iter().flatten().min_by_key(|&(left, _)| left) {
        Some((Duration::ZERO, ground)) => Verdict::Replace(ground),
        Some((left, _)) if left <= SHORTEST_PATIENCE => Verdict::Watch(left),
        _ => Verdict::Keep,
    }
}

/// How much longer the route must refuse, or `None` if that would show nothing.
fn route_stopped(evidence: &Evidence) -> Option<Duration> {
    let streak = evidence.route?;
    let patience = match (evidence.new_tokens_refused, streak.false_alarms) {
        // One false alarm may have been an outage, so it is forgiven.
        (0, 0 | 1) => SHORTEST_PATIENCE,
        (0, count) => doubling(RAISED_PATIENCE, count - 1, TRUST_PERIOD),
        // That token may have been revoked as it arrived. A second time, the route is at fault.
        (1, _) => LONGEST_PATIENCE,
        _ => return None,
    };
    time_left(evidence, streak, patience)
}

/// How much longer nothing must succeed, or `None` if that would show nothing.
fn nothing_succeeds(evidence: &Evidence) -> Option<Duration> {
    let streak = evidence.everything;
    let may_only_call_bad_routes = evidence.has_bad_route && !evidence.token_has_worked;
    let patience = if streak.false_alarms > 0 || may_only_call_bad_routes {
        doubling(RAISED_PATIENCE, streak.false_alarms, LONGEST_PATIENCE)
    } else {
        SHORTEST_PATIENCE
    };
    // A replica with healthy traffic would see a revocation for itself. The wait gives it time to.
    let fleet = evidence.fleet;
    let is_left_to_others = fleet.works_only_elsewhere && !fleet.token_may_be_revoked;
    time_left(evidence, streak, patience).filter(|left| !(left.is_zero() && is_left_to_others))
}

fn time_left(evidence: &Evidence, streak: Streak, patience: Duration) -> Option<Duration> {
    let fleet = evidence.fleet;
    let left = patience.saturating_sub(streak.length?);
    Some(if fleet.token_may_be_revoked {
        Duration::ZERO
    } else if fleet.is_wary && fleet.is_low_on_budget && !evidence.token_has_worked {
        // Every token may be refused, so what is left of the budget is kept for when that ends. The
        // wait goes by the token's age, which a short-lived process knows too.
        left.max(LONGEST_PATIENCE.saturating_sub(fleet.token_age))
    } else {
        left
    })
}

#[cfg(test)]
mod tests;
