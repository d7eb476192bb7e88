//! A hundred replicas on one store, through crashes, pauses, wrong clocks and store outages.

use std::time::Duration;

use clear_auth::Quota;
use fastrand::Rng;
use tokio::{
    task::JoinHandle,
    time::{Instant, sleep},
};

use crate::{
    TOKEN_FAULTS, Worst, between, skew,
    support::{
        DAY, MINUTE, SECOND,
        model::Model,
        replica::Replica,
        store::{Health, ModelStore},
    },
};

const REPLICAS: usize = 100;

struct Member {
    replica: Replica,
    traffic: JoinHandle<()>,
}

impl Member {
    fn start(model: &Model, store: &ModelStore, quota: Quota, rng: &mut Rng) -> Self {
        let (clock, wrong) = (model.clone(), skew(rng));
        let builder = model.builder().quota(quota).wall_clock(move || wrong(clock.now()));
        let replica = Replica::from(builder, model, store);
        let (model, tokens) = (model.clone(), replica.tokens.clone());
        let interval = between(rng, SECOND * 10, MINUTE * 10);
        let traffic = tokio::spawn(async move {
            loop {
                model.succeeds(&tokens).await;
                sleep(interval).await;
            }
        });
        Self { replica, traffic }
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        self.replica.kill();
        self.traffic.abort();
    }
}

pub async fn run(seed: u64, mut rng: Rng, length: Duration, worst: &mut Worst) {
    let quota = if seed % 2 == 0 { Quota::default() } else { Quota::per_hour(10) };
    let model = Model::lasting(rng.choice([Some(MINUTE * 15), Some(MINUTE * 60), None]).unwrap());
    // Slow replies let crashes and pauses fall within a lease.
    model.state().reply_delay = SECOND * 2;
    let store = ModelStore::new(&model);
    let start_one = |rng: &mut Rng| Member::start(&model, &store, quota, rng);
    let mut fleet: Vec<_> = (0..REPLICAS).map(|_| start_one(&mut rng)).collect();

    let start = Instant::now();
    while start.elapsed() < length {
        sleep(between(&mut rng, SECOND / 10, MINUTE)).await;
        let chosen = rng.usize(..REPLICAS);
        match rng.u8(..20) {
            0..4 => fleet[chosen] = start_one(&mut rng),
            4..6 => fleet[chosen].replica.pause(between(&mut rng, SECOND, MINUTE * 2)),
            // The holder of a lease is the replica whose loss hurts most.
            6..10 => {
                let holder = fleet[chosen].replica.clone();
                tokio::spawn(async move { holder.tokens.rotate().await });
                sleep(between(&mut rng, SECOND / 1000, SECOND * 2)).await;
                if rng.bool() {
                    fleet[chosen] = start_one(&mut rng);
                } else {
                    fleet[chosen].replica.pause(between(&mut rng, SECOND, MINUTE * 2));
                }
            }
            10 => {
                let outages =
                    [Health::Down, Health::Hanging, Health::ReadOnly, Health::LosingAnswers];
                store.set(rng.choice(outages).unwrap());
            }
            // A count that no other replica has read yet cannot survive this, so let them read it.
            11 => {
                store.set(Health::Up);
                let before = model.requests();
                sleep(SECOND * 15).await;
                if model.requests() == before {
                    store.state().values.clear();
                }
            }
            12 => model.set_fault(rng.choice(TOKEN_FAULTS)),
            13..16 => drop(model.revoke()),
            _ => {
                store.set(Health::Up);
                model.set_fault(None);
            }
        }
    }
    store.set(Health::Up);
    model.set_fault(None);

    // Once the last pause is over, the fleet must agree on one live token.
    sleep(MINUTE * 2).await;
    let recovery = model.recovery(&fleet[0].replica.tokens, SECOND * 5).await;
    for member in &fleet {
        assert!(model.recovery(&member.replica.tokens, SECOND).await < SECOND * 10, "seed {seed}");
    }
    let peak = model.peak(quota.window());
    assert!(peak <= quota.limit() as usize, "seed {seed}: {peak} requests on {quota}");
    worst.requests_in_a_day = worst.requests_in_a_day.max(model.peak(DAY));
    worst.recovery = worst.recovery.max(recovery);
    worst.recoveries_checked += 1;
}
