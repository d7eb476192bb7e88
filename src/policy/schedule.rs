//! When to refresh a token that is still good.
//!
//! A token is refreshed a fifth of its lifetime early, unless the quota cannot pay for that. The time
//! is stored with the token, so every replica reads the same one.

use std::time::Duration;

use super::{budget, quota::Quota};
use crate::util::time::Time;

/// A refresh starts at least this long before the expiry, which leaves time for a round trip.
const SHORTEST_LEAD: Duration = Duration::from_secs(2);
/// A refresh starts at most this long before the expiry, which is enough to outlast a short fault.
const LONGEST_LEAD: Duration = Duration::from_secs(5 * 60);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Schedule {
    pub expires_at: Option<Time>,
    /// `None` leaves it to a caller who finds the token expired or refused.
    pub refresh_at: Option<Time>,
}

/// Why a token is not refreshed at the usual time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Caveat {
    /// Clear has just issued it, so the expiry is more likely to be wrong than the token.
    AlreadyExpired,
    /// Refreshing early bought no time, so it would not do so again.
    DidNotMove,
    TooShort {
        lifetime: Duration,
        /// The shortest time between refreshes that the quota pays for.
        affordable: Duration,
    },
}

impl Schedule {
    /// `replaced_early` is the expiry of the previous token, if this one is its scheduled successor.
    pub fn new(
        expires_at: Time,
        replaced_early: Option<Time>,
        quota: Quota,
        now: Time,
    ) -> (Self, Option<Caveat>) {
        let lifetime = expires_at.since(now);
        if lifetime.is_zero() {
            return (Self::default(), Some(Caveat::AlreadyExpired));
        }
        // A tenth longer than the budget takes to earn a request, so that the burst refills.
        let affordable = budget::interval(quota).mul_f64(1.1);
        let usual = usual_period(lifetime);

        let (period, caveat) = if replaced_early.is_some_and(|previous| expires_at <= previous) {
            (None, Some(Caveat::DidNotMove))
        } else if usual < affordable {
            let in_time = affordable + SHORTEST_LEAD <= lifetime;
            (in_time.then_some(affordable), Some(Caveat::TooShort { lifetime, affordable }))
        } else {
            (Some(usual), None)
        };
        (
            Self { expires_at: Some(expires_at), refresh_at: period.map(|period| now + period) },
            caveat,
        )
    }

    /// For a token that was issued at some unknown time before `now`.
    pub fn for_remainder(expires_at: Time, now: Time) -> Self {
        Self {
            expires_at: Some(expires_at),
            refresh_at: Some(now + usual_period(expires_at.since(now))),
        }
    }

    pub fn is_expired(self, now: Time) -> bool {
        self.expires_at.is_some_and(|time| time <= now)
    }

    pub fn is_due(self, now: Time) -> bool {
        self.refresh_at.is_some_and(|time| time <= now)
    }

    /// The same, but with no refresh before the expiry.
    pub fn at_expiry(self) -> Self {
        Self { refresh_at: self.refresh_at.and(self.expires_at), ..self }
    }
}

fn usual_period(lifetime: Duration) -> Duration {
    let lead = (lifetime / 5).clamp(SHORTEST_LEAD, LONGEST_LEAD);
    // The shortest lead would leave a token of two seconds no time in use at all.
    let least = (lifetime / 2).min(SHORTEST_LEAD / 2);
    lifetime.saturating_sub(lead).max(least)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn period(lifetime: u64, quota: Quota) -> Option<u64> {
        let expires_at = Time(0) + Duration::from_secs(lifetime);
        let (plan, _) = Schedule::new(expires_at, None, quota, Time(0));
        plan.refresh_at.map(|time| time.since(Time(0)).as_secs())
    }

    #[test]
    fn the_lead_is_a_fifth_of_the_lifetime_from_two_seconds_to_five_minutes() {
        let ample = Quota::per_day(1_000_000);
        let periods = [2, 5, 100, 900, 3600, 86_400].map(|lifetime| period(lifetime, ample));
        assert_eq!(periods, [1, 3, 80, 720, 3300, 86_100].map(Some));
    }

    #[test]
    fn a_short_lifetime_is_refreshed_later_and_then_on_demand() {
        let periods = [450, 400, 345, 60].map(|lifetime| period(lifetime, Quota::default()));
        assert_eq!(periods, [Some(360), Some(344), None, None]);
    }
}
