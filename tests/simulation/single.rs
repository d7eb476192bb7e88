//! One replica, through random faults, lifetimes and traffic.

use std::{
    sync::{Arc, Mutex},
    time::{Duration, SystemTime},
};

use clear_auth::{Quota, TokenManager};
use fastrand::Rng;
use http::StatusCode;
use tokio::{
    task::JoinSet,
    time::{Instant, sleep},
};

use crate::{
    TOKEN_FAULTS, Worst, between, run, skew,
    support::{
        DAY, HOUR, MINUTE, SECOND,
        model::{Fault, Model, midnight},
    },
};

#[derive(Clone, Copy, Debug)]
enum Trouble {
    Endpoint(Fault),
    /// The token is revoked as well, so there is none to fall back on.
    RevokedAnd(Fault),
    OverQuota(Fault),
    RefusingRoute,
    RefusingEverything,
    /// A route that has worked refuses every token.
    WithdrawnRoute,
    /// A route refuses once, a busy one checks no token, and then the token is revoked.
    HiddenRevocation,
    /// Another system takes a token at this interval.
    Rival(Duration),
    Suspend,
    ClockJump,
}

type Skew = Arc<Mutex<Box<dyn Fn(SystemTime) -> SystemTime + Send>>>;

struct World {
    model: Model,
    tokens: TokenManager,
    skew: Skew,
    rng: Rng,
}

pub async fn days(seed: u64, mut rng: Rng, days: u32, worst: &mut Worst) {
    let short = [Duration::ZERO, SECOND * 3, MINUTE, MINUTE * 6].map(Some);
    let long = [Some(MINUTE * 15), Some(HOUR), Some(DAY), Some(DAY * 90), None];
    let (lifetime, quota) = match seed % 6 {
        4 => (rng.choice(short), Quota::default()),
        5 => {
            let quotas = [Quota::per_hour(10), Quota::per_day(24), Quota::per_day(1)];
            (rng.choice([&short[..], &long].concat()), rng.choice(quotas).unwrap())
        }
        _ => (rng.choice(long), Quota::default()),
    };
    let promised = seed % 6 < 4;
    let mut world = World::new(lifetime.unwrap(), quota, rng);
    let mut traffic = JoinSet::new();
    let interval = between(&mut world.rng, SECOND * 5, HOUR);
    traffic.spawn(world.traffic("/invoice", interval));
    let calls_open_route = seed % 5 == 0;
    if calls_open_route {
        traffic.spawn(world.traffic("/open", SECOND * 10));
    }

    // Until when the good route may be suspect, for having refused a token that was good or new.
    let mut suspect_until = Instant::now();
    while world.model.now() < midnight() + DAY * days {
        let calm = Instant::now();
        let (trouble, length) = world.next_trouble().await;
        let _unchecked = world.suffer(trouble, length).await;
        if matches!(trouble, Trouble::RefusingEverything | Trouble::Rival(_)) {
            suspect_until = Instant::now() + HOUR * 3 + MINUTE * 10;
        }
        let is_suspect = Instant::now() < suspect_until;
        if promised {
            // The first call after a hidden revocation may get its 401, so that one is tried more often.
            let is_hidden = matches!(trouble, Trouble::HiddenRevocation);
            let interval = if is_hidden { SECOND } else { SECOND * 5 };
            let recovery = world.model.recovery(&world.tokens, interval).await;
            let is_late = recovery > MINUTE * 10 && !matches!(trouble, Trouble::OverQuota(_));
            if is_late && is_suspect && (is_hidden || calls_open_route) {
                // The limit in docs/faults.md for a revocation that only a refusing route can see.
                assert!(recovery <= HOUR * 2, "seed {seed}: {recovery:?} after {trouble:?}");
                worst.late_recoveries.push(recovery);
            } else if !matches!(trouble, Trouble::OverQuota(_)) {
                assert!(recovery <= MINUTE * 10, "seed {seed}: {recovery:?} after {trouble:?}");
                worst.recovery = worst.recovery.max(recovery);
                worst.recoveries_checked += 1;
            }
            // The budget takes just over an hour to refill after the last trouble.
            if is_hidden && !is_suspect && calm.elapsed() > MINUTE * 65 {
                assert!(recovery <= SECOND * 5, "seed {seed}: {recovery:?} after {trouble:?}");
                worst.hidden_revocation = worst.hidden_revocation.max(recovery);
                worst.hidden_revocations_checked += 1;
            }
        }
    }
    let peak = world.model.peak(quota.window());
    assert!(peak <= quota.limit() as usize, "seed {seed}: {peak} requests on {quota}");
    worst.requests_in_a_day = worst.requests_in_a_day.max(world.model.peak(DAY));
}

impl World {
    fn new(lifetime: Option<Duration>, quota: Quota, mut rng: Rng) -> Self {
        let model = Model::lasting(lifetime);
        let skew: Skew = Arc::new(Mutex::new(Box::new(skew(&mut rng))));
        let (clock, wrong) = (model.clone(), skew.clone());
        let builder = model.builder().wall_clock(move || wrong.lock().unwrap()(clock.now()));
        let refusal = rng.choice([401, 401, 403, 404]).unwrap().try_into().unwrap();
        model.state().refusal = refusal;
        let builder = builder.refusal_statuses([StatusCode::UNAUTHORIZED, refusal]);
        Self { tokens: builder.quota(quota).build().unwrap(), model, skew, rng }
    }

    fn traffic(
        &mut self,
        path: &'static str,
        interval: Duration,
    ) -> impl Future<Output = ()> + use<> {
        let (model, tokens, mut rng) = (self.model.clone(), self.tokens.clone(), self.rng.fork());
        async move {
            loop {
                let _ = model.call(&tokens, &format!("{path}/{}", rng.u8(..))).await;
                sleep(interval.mul_f64(rng.f64() * 2.0)).await;
            }
        }
    }

    /// Waits through a calm spell, and picks what follows it.
    async fn next_trouble(&mut self) -> (Trouble, Duration) {
        let rng = &mut self.rng;
        let fault = rng.choice(TOKEN_FAULTS).unwrap();
        let over_quota = [Fault::OverQuota, Fault::RetryAfter(between(rng, SECOND, HOUR))];
        let trouble = match rng.u8(..16) {
            0..2 => Trouble::Endpoint(fault),
            2..5 => Trouble::RevokedAnd(fault),
            5 => Trouble::OverQuota(rng.choice(over_quota).unwrap()),
            6 => Trouble::RefusingRoute,
            7 => Trouble::RefusingEverything,
            8..10 => Trouble::Rival(between(rng, SECOND, HOUR)),
            10 => Trouble::Suspend,
            11 => Trouble::WithdrawnRoute,
            12..14 => Trouble::HiddenRevocation,
            14 => Trouble::RevokedAnd(Fault::Unavailable(between(rng, SECOND, DAY))),
            _ => Trouble::ClockJump,
        };
        if rng.u8(..25) == 0 {
            let since_midnight = self.model.now().duration_since(midnight()).unwrap().as_secs();
            sleep(DAY - Duration::from_secs(since_midnight % DAY.as_secs())).await;
            return (trouble, HOUR * 23);
        }
        sleep(between(rng, SECOND, HOUR * 6)).await;
        (trouble, between(rng, SECOND, HOUR * 6))
    }

    /// Gives the traffic that is to go on during the recovery.
    async fn suffer(&mut self, trouble: Trouble, length: Duration) -> JoinSet<()> {
        let model = self.model.clone();
        let mut meanwhile = JoinSet::new();
        match trouble {
            Trouble::Endpoint(fault) => model.set_fault(Some(fault)),
            Trouble::RevokedAnd(fault) | Trouble::OverQuota(fault) => {
                model.revoke();
                model.set_fault(Some(fault));
            }
            Trouble::RefusingRoute => {
                let interval = between(&mut self.rng, SECOND, MINUTE * 10);
                meanwhile.spawn(self.traffic("/bad", interval));
            }
            Trouble::WithdrawnRoute => {
                let _ = model.call(&self.tokens, "/report/1").await;
                model.state().withdrawn_route = Some("/report");
                let interval = between(&mut self.rng, SECOND, MINUTE * 10);
                meanwhile.spawn(self.traffic("/report", interval));
            }
            Trouble::HiddenRevocation => {
                sleep(length).await;
                let _ = model.call(&self.tokens, "/bad").await;
                meanwhile.spawn(self.traffic("/open", SECOND / 5));
                model.succeeds(&self.tokens).await;
                sleep(between(&mut self.rng, SECOND, MINUTE * 5)).await;
                model.revoke();
                return meanwhile;
            }
            Trouble::RefusingEverything => model.state().refuses_everything = true,
            Trouble::Rival(interval) => {
                let model = model.clone();
                meanwhile.spawn(async move {
                    loop {
                        model.revoke();
                        sleep(interval).await;
                    }
                });
            }
            Trouble::Suspend => {
                model.state().suspended += length;
                return meanwhile;
            }
            Trouble::ClockJump => {
                *self.skew.lock().unwrap() = Box::new(skew(&mut self.rng));
                return meanwhile;
            }
        }
        sleep(length).await;
        model.set_fault(None);
        model.state().refuses_everything = false;
        model.state().withdrawn_route = None;
        JoinSet::new()
    }
}

#[test]
fn service_returns_within_ten_minutes_of_a_fault_that_lasted_until_eleven_at_night() {
    let others = [Trouble::RefusingEverything, Trouble::Rival(SECOND * 10)];
    for (seed, trouble) in
        (0..).zip(TOKEN_FAULTS.map(Trouble::RevokedAnd).into_iter().chain(others))
    {
        run(seed, async |rng| {
            let mut world = World::new(Some(MINUTE * 15), Quota::default(), rng);
            tokio::spawn(world.traffic("/invoice", SECOND * 20));
            world.suffer(trouble, HOUR * 23).await;

            let recovery = world.model.recovery(&world.tokens, SECOND).await;
            assert!(recovery <= MINUTE * 10, "{recovery:?} after {trouble:?}");
            sleep(HOUR).await;
            assert!(world.model.peak(DAY) <= 288, "{trouble:?}");
        });
    }
}

#[test]
fn a_healthy_day_is_cheap() {
    for (lifetime, expected) in [(Some(HOUR), 27), (None, 1)] {
        run(0, async |rng| {
            let World { model, tokens, .. } = World::new(lifetime, Quota::default(), rng);
            let start = Instant::now();
            while start.elapsed() < DAY * 2 {
                assert!(model.succeeds(&tokens).await);
                sleep(SECOND * 30).await;
            }
            assert_eq!(model.peak(DAY), expected);
            assert!(model.requests() < expected * 2);
        });
    }
}
