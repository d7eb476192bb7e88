//! However hard a mixed fleet is pushed, no window holds more token requests than the quota.
//!
//! The builds have different rules for when to replace a token, but they must share one count. So
//! these fleets give every replica a reason to ask as often as its rule allows.

use std::time::Duration;

use fastrand::Rng;
use futures_util::future::join_all;
use tokio::time::{Instant, sleep};

use crate::support::{Build, DAY, HOUR, Model, RELEASES, SECOND, Trouble, logs};

/// A process that calls Clear, rotates the token and restarts, at random, until `end`.
async fn process(model: &Model, build: Build, mut rng: Rng, pause: u32, end: Instant) {
    let mut replica = model.replica(build, SECOND / 20);
    while Instant::now() < end {
        // Most of these fail once the budget is spent. Only the token requests matter here.
        match rng.u8(0..10) {
            0 => replica = model.replica(build, SECOND / 20),
            1 => drop(replica.rotate().await),
            2..5 => drop(replica.call(model.api(), "/refuses").await),
            _ => drop(replica.call(model.api(), "/good").await),
        }
        sleep(SECOND * rng.u32(1..pause)).await;
    }
}

/// Keeps revoking the token, and now and then makes the token endpoint fail.
async fn faults(model: &Model, mut rng: Rng, end: Instant) {
    let troubles = [Trouble::ServerError, Trouble::LostReply, Trouble::IpNotAllowed];
    while Instant::now() < end {
        model.revoke();
        model.set_trouble(troubles.get(rng.usize(0..12)).copied());
        sleep(SECOND * rng.u32(1..600)).await;
    }
}

/// Runs the fleet for `length`. Each process acts at least every `pause` seconds.
async fn check(
    builds: &[Build],
    seed: u64,
    (limit, window): (u32, Duration),
    length: Duration,
    pause: u32,
) {
    let (model, mut rng) = (Model::new().with_quota(limit, window), Rng::with_seed(seed));
    let end = Instant::now() + length;
    let processes = builds.iter().map(|&build| process(&model, build, rng.fork(), pause, end));
    tokio::join!(join_all(processes), faults(&model, rng.fork(), end));

    let times = model.request_times();
    let in_window = |first: usize| times[first..].partition_point(|&at| at < times[first] + window);
    let peak = (0..times.len()).map(in_window).max().unwrap_or(0) as u32;
    assert!(peak <= limit, "{builds:?}, seed {seed}: {peak} requests in one window");
    assert!(peak > limit * 2 / 3, "{builds:?}, seed {seed}: {peak} requests do not test the limit");
    logs::assert_no_warning("damaged");
}

#[tokio::test(start_paused = true)]
async fn on_the_default_quota() {
    for release in RELEASES {
        check(&[release, Build::Today], 0, (288, DAY), DAY + HOUR * 6, 120).await;
    }
}

#[tokio::test(start_paused = true)]
async fn on_an_hourly_quota() {
    let [first, second, third] = RELEASES;
    let fleets: [&[Build]; 4] = [
        &[first, Build::Today],
        &[second, Build::Today],
        &[third, Build::Today],
        &[first, second, third, Build::Today, Build::Today],
    ];
    for builds in fleets {
        for seed in 0..3 {
            check(builds, seed, (10, HOUR), HOUR * 4, 40).await;
        }
    }
}
