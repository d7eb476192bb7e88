//! The real manager against a model of Clear, on a virtual clock. Each run follows from its seed.
//!
//! The full runs are `cargo test --profile bench --test simulation -- --ignored --nocapture`.

mod fleet;
mod random_fleet;
mod single;
#[path = "../support/mod.rs"]
mod support;

use std::time::{Duration, SystemTime};

use fastrand::Rng;
use support::{DAY, HOUR, MINUTE, SECOND, model::Fault};

const TOKEN_FAULTS: [Fault; 11] = [
    Fault::Unreachable,
    Fault::ServerError,
    Fault::Html,
    Fault::Denied("CLI-SEC-001"),
    Fault::Denied("CLI-SEC-002"),
    Fault::Denied("CLI-SEC-003"),
    Fault::Hang,
    Fault::Lost,
    Fault::Torn,
    Fault::Empty,
    Fault::Oversized,
];

/// The worst that a set of runs saw.
#[derive(Debug, Default)]
struct Worst {
    requests_in_a_day: usize,
    recovery: Duration,
    recoveries_checked: usize,
    /// Those over ten minutes, which a suspect route beside one that checks no token can take.
    late_recoveries: Vec<Duration>,
    /// The time to recover from a revocation that a busy route hides, with the budget at rest.
    hidden_revocation: Duration,
    hidden_revocations_checked: usize,
    wipes: usize,
    /// The most by which wipes let a fleet pass its quota.
    overshoot: usize,
}

fn run<T>(seed: u64, scenario: impl AsyncFnOnce(Rng) -> T) -> T {
    // The manager's jitter comes from this thread's generator.
    fastrand::seed(seed);
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime
        .enable_time()
        .start_paused(true)
        .build()
        .unwrap()
        .block_on(scenario(Rng::with_seed(seed)))
}

/// Spread evenly over the orders of magnitude between the two.
fn between(rng: &mut Rng, shortest: Duration, longest: Duration) -> Duration {
    shortest.mul_f64(longest.div_duration_f64(shortest).powf(rng.f64()))
}

/// Makes a clock up to a day and a half wrong.
fn skew(rng: &mut Rng) -> impl Fn(SystemTime) -> SystemTime + Copy + use<> {
    let (by, ahead) = (between(rng, SECOND, DAY + HOUR * 12), rng.bool());
    move |time| if ahead { time + by } else { time - by }
}

fn single(seeds: std::ops::Range<u64>) -> Worst {
    let mut worst = Worst::default();
    seeds.for_each(|seed| run(seed, async |rng| single::days(seed, rng, 4, &mut worst).await));
    worst
}

fn fleet(seeds: std::ops::Range<u64>, length: Duration) -> Worst {
    let mut worst = Worst::default();
    seeds.for_each(|seed| run(seed, async |rng| fleet::run(seed, rng, length, &mut worst).await));
    worst
}

#[test]
fn twenty_four_days() {
    let worst = single(0..6);
    assert!(worst.recoveries_checked > 20 && worst.late_recoveries.len() <= 1, "{worst:?}");
}

#[test]
#[ignore = "takes minutes even when optimised"]
fn a_thousand_days() {
    let worst = single(0..250);
    println!("one replica, 1,000 days: {worst:?}");
    assert!(worst.recoveries_checked > 1000 && worst.hidden_revocations_checked > 100);
    assert!(worst.late_recoveries.len() * 300 < worst.recoveries_checked);
}

#[test]
fn a_hundred_replicas_for_two_hours() {
    let worst = fleet(0..4, MINUTE * 30);
    assert!(worst.recoveries_checked >= 4 && worst.wipes > 0, "{worst:?}");
}

#[test]
#[ignore = "takes minutes even when optimised"]
fn a_hundred_replicas_for_twenty_days() {
    let worst = fleet(0..20, DAY);
    println!("100 replicas, 20 days: {worst:?}");
    assert!(worst.recoveries_checked > 200 && worst.wipes > 200);
}
