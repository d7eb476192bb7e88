//! A hundred replicas on one store, through crashes, pauses, wrong clocks, faults of their own, slow
//! replies, long waits, store outages and wipes.

use std::time::{Duration, SystemTime};

use clear_auth::Quota;
use fastrand::Rng;
use tokio::{
    task::JoinHandle,
    time::{Instant, sleep},
};

use crate::{
    TOKEN_FAULTS, Worst, between, skew,
    support::{
        DAY, HOUR, MINUTE, SECOND,
        model::{Fault, Model, peak},
        replica::Replica,
        store::{Health, ModelStore},
    },
};

const REPLICAS: usize = 100;

const OWN_FAULTS: [Fault; 6] = [
    Fault::Denied("CLI-SEC-003"),
    Fault::Unreachable,
    Fault::Lost,
    Fault::Hang,
    Fault::Gateway(403, "<h1>Blocked</h1>"),
    Fault::Gateway(502, ""),
];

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

struct Fleet {
    seed: u64,
    model: Model,
    store: ModelStore,
    quota: Quota,
    /// It has got a token, and is never killed, paused or badly set up. The bounds are about it.
    steady: Member,
    others: Vec<Member>,
    wipes: Vec<SystemTime>,
    rng: Rng,
}

pub async fn run(seed: u64, mut rng: Rng, length: Duration, worst: &mut Worst) {
    let quota = if seed % 2 == 0 { Quota::default() } else { Quota::per_hour(10) };
    let model = Model::lasting(rng.choice([Some(MINUTE * 15), Some(MINUTE * 60), None]).unwrap());
    // Slow replies let crashes and pauses fall within a lease.
    model.state().reply_delay = SECOND * 2;
    let store = ModelStore::new(&model).noting_reads();
    let steady = Member::start(&model, &store, quota, &mut rng);
    steady.replica.tokens.token().await.unwrap();
    let (others, wipes) = (Vec::new(), Vec::new());
    let mut fleet = Fleet { seed, model, store, quota, steady, others, wipes, rng };
    fleet.others = (1..REPLICAS).map(|_| fleet.newcomer()).collect();

    let start = Instant::now();
    while start.elapsed() < length {
        for _ in 0..fleet.rng.u8(1..200) {
            sleep(between(&mut fleet.rng, SECOND / 10, MINUTE)).await;
            fleet.disturb().await;
        }
        fleet.check_recovery(worst).await;
    }

    // Once the last pause is over, the fleet must agree on one live token.
    sleep(MINUTE * 2).await;
    fleet.model.recovery(&fleet.steady.replica.tokens, SECOND).await;
    for member in &fleet.others {
        let recovery = fleet.model.recovery(&member.replica.tokens, SECOND).await;
        assert!(recovery < SECOND * 10, "seed {seed}");
    }
    fleet.check_quota(worst);
}

impl Fleet {
    /// One in ten is badly set up.
    fn newcomer(&mut self) -> Member {
        let member = Member::start(&self.model, &self.store.unnoted(), self.quota, &mut self.rng);
        member.replica.set_fault(self.rng.choice(OWN_FAULTS).filter(|_| self.rng.u8(..10) == 0));
        member
    }

    async fn disturb(&mut self) {
        let (model, rng) = (&self.model, &mut self.rng);
        let (chosen, pause) = (rng.usize(..REPLICAS - 1), between(rng, SECOND, MINUTE * 2));
        let tokens = self.others[chosen].replica.tokens.clone();
        match rng.u8(..24) {
            0..4 => self.others[chosen] = self.newcomer(),
            4..6 => self.others[chosen].replica.pause(pause),
            // The holder of a lease is the replica whose loss hurts most.
            6..10 => {
                tokio::spawn(async move { tokens.rotate().await });
                sleep(between(rng, SECOND / 1000, SECOND * 2)).await;
                match rng.u8(..5) {
                    0..2 => self.others[chosen].replica.pause(pause),
                    2..4 => self.others[chosen] = self.newcomer(),
                    _ => {
                        self.others[chosen] = self.newcomer();
                        self.wipe();
                    }
                }
            }
            10 => {
                let outages =
                    [Health::Down, Health::Hanging, Health::ReadOnly, Health::LosingAnswers];
                self.store.set(rng.choice(outages).unwrap());
            }
            11 => self.wipe(),
            12 => model.set_fault(rng.choice(TOKEN_FAULTS)),
            13..16 => drop(model.revoke()),
            16 => model.state().reply_delay = between(rng, SECOND / 10, SECOND * 55),
            17 if rng.u8(..4) == 0 => model.set_fault(Some(Fault::RetryAfter(DAY))),
            17 => model.set_fault(Some(Fault::Unavailable(between(rng, SECOND, DAY)))),
            18 => drop(tokio::spawn(async move { tokens.retry_now().await })),
            _ => self.heal(),
        }
    }

    /// Half of the runs have none, and so hold the quota itself.
    fn wipe(&mut self) {
        if self.seed % 4 >= 2 && self.rng.u8(..4) == 0 {
            self.store.state().values.clear();
            self.wipes.push(self.model.now());
        }
    }

    /// Replicas keep their own faults.
    fn heal(&mut self) {
        self.store.set(Health::Up);
        self.model.state().reply_delay = SECOND * 2;
        self.model.set_fault(None);
    }

    /// How much longer it is until `wait` has passed since the last 429 reached the store. A slow
    /// reply and a pause can delay that by three minutes.
    fn after_last_429(&self, wait: Duration) -> Duration {
        let end = self.model.state().last_429.map(|time| time + MINUTE * 3 + wait);
        end.and_then(|end| end.duration_since(self.model.now()).ok()).unwrap_or_default()
    }

    async fn check_recovery(&mut self, worst: &mut Worst) {
        self.heal();
        let tokens = &self.steady.replica.tokens;
        let (start, mut allowed) = (Instant::now(), self.after_last_429(HOUR));
        if !allowed.is_zero() && self.rng.bool() {
            allowed = self.after_last_429(Duration::ZERO);
            sleep(allowed).await;
            let _ = tokens.retry_now().await;
        }
        self.model.recovery(tokens, SECOND * 5).await;
        let recovery = start.elapsed().saturating_sub(allowed);

        // Each request that a wipe let through is paid back by one interval of the budget.
        let is_default = self.quota == Quota::default();
        let interval = SECOND * if is_default { 314 } else { 515 };
        let since = self.model.now() - start.elapsed() - self.quota.window();
        let owed = self.exposed().iter().filter(|time| **time > since).count() as u32;
        // With the burst spent, a bad replica may take one request before any reserve is kept.
        let bound = MINUTE * if is_default { 11 } else { 20 } + interval * owed;
        assert!(recovery <= bound, "seed {}: {recovery:?} on {}", self.seed, self.quota);
        if is_default && owed == 0 {
            worst.recovery = worst.recovery.max(recovery);
        }
        worst.recoveries_checked += 1;
    }

    /// The bound in docs/stores.md: only exposed requests can be over the quota.
    fn check_quota(&self, worst: &mut Worst) {
        let (limit, window) = (self.quota.limit() as usize, self.quota.window());
        let (exposed, mut requests) = (self.exposed(), self.model.state().requests.clone());
        worst.overshoot = worst.overshoot.max(peak(&requests, window).saturating_sub(limit));
        worst.wipes += self.wipes.len();

        requests.retain(|time| !exposed.contains(time));
        let most = peak(&requests, window);
        assert!(most <= limit, "seed {}: {most} requests on {}", self.seed, self.quota);
        worst.requests_in_a_day = worst.requests_in_a_day.max(peak(&requests, DAY));
    }

    /// The token requests between the steady replica's two reads around a wipe.
    fn exposed(&self) -> Vec<SystemTime> {
        let (reads, now) = (self.store.reads(), self.model.now());
        let around = |wipe: &SystemTime| {
            let (before, after) = reads.split_at(reads.partition_point(|read| read <= wipe));
            *before.last().unwrap_or(wipe)..*after.first().unwrap_or(&now) + SECOND / 10
        };
        let spans: Vec<_> = self.wipes.iter().map(around).collect();
        let mut requests = self.model.state().requests.clone();
        requests.retain(|time| spans.iter().any(|span| span.contains(time)));
        requests
    }
}
