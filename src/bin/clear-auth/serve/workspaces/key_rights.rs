//! A key's rights as the gateway enforces them, with the count of its calls.

use std::{sync::Arc, time::Duration};

use governor::{DefaultDirectRateLimiter, Quota, RateLimiter, clock::Clock};

use crate::config::{Rate, Rights, Rule};

/// All the values of one key in one workspace share this.
pub struct KeyRights {
    /// `None` allows every call.
    pub allow: Option<Vec<Rule>>,
    limiter: Option<(Rate, Arc<DefaultDirectRateLimiter>)>,
}

impl KeyRights {
    /// The count goes on from `before` if the rate is the same. Otherwise each reload would grant a
    /// new burst.
    pub fn new(Rights { allow, rate }: Rights, before: Option<&Self>) -> Self {
        let limiter =
            rate.and_then(|rate| match before.and_then(|before| before.limiter.as_ref()) {
                Some((old_rate, limiter)) if *old_rate == rate => Some((rate, limiter.clone())),
                _ => {
                    let interval = (rate.window / rate.calls.get()).max(Duration::from_nanos(1));
                    let quota = Quota::with_period(interval)?.allow_burst(rate.calls);
                    Some((rate, Arc::new(RateLimiter::direct(quota))))
                }
            });
        Self { allow, limiter }
    }

    /// Counts a call, or says how long it is until the rate allows one.
    pub fn count_call(&self) -> Result<(), Duration> {
        let Some((_, limiter)) = &self.limiter else { return Ok(()) };
        limiter.check().map_err(|not_until| not_until.wait_time_from(limiter.clock().now()))
    }
}
