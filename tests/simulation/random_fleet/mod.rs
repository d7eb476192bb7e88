//! The guarantees of docs/internals/guarantees.md, on fleets that are drawn from a seed.
//!
//! [`plan`] draws a fleet, [`process`] runs its members while the token is revoked up to once an hour,
//! often soon after an incident, and [`guarantees`] checks the log. A failure prints the seed and the fleet. To run that seed alone:
//!
//! ```text
//! SEEDS=17..18 cargo test --profile bench --test simulation many_random_fleets -- --ignored
//! ```

mod guarantees;
mod plan;
mod process;

use std::{ops::Range, time::Duration};

use fastrand::Rng;
use futures_util::future::join_all;
use tokio::time::{Instant, sleep, timeout};

use self::{
    guarantees::{Figures, Incident, Run},
    plan::Plan,
    process::{World, run_member},
};
use crate::{
    between, run,
    support::{DAY, HOUR, MINUTE, SECOND, model::Model, store::ModelStore},
};

async fn simulate(mut rng: Rng, length: Duration, figures: &mut Figures) -> Result<(), String> {
    let plan = Plan::draw(&mut rng);
    let model = Model::lasting(plan.token_lifetime);
    model.state().reply_delay = plan.reply_delay;
    let store = ModelStore::new(&model);
    let world = World { model, store, start: Instant::now(), log: Default::default() };

    let members = plan.members.iter().enumerate();
    let members = join_all(members.map(|(n, member)| run_member(&world, n, member, rng.fork())));
    let (mut revocations, mut incidents) = (Vec::new(), Vec::new());
    let revoking = async {
        let longest_extra = between(&mut rng, SECOND, DAY * 2);
        sleep(plan.members[0].starts_after + between(&mut rng, SECOND, HOUR * 2)).await;
        loop {
            if rng.u8(..4) == 0 {
                let (start, length) = (Instant::now(), between(&mut rng, SECOND * 2, MINUTE * 5));
                let incident = Incident { time: start..start + length, kills_token: rng.bool() };
                incidents.push(incident.clone());
                world.model.state().refuses_everything = true;
                sleep(length).await;
                world.model.state().refuses_everything = false;
                if incident.kills_token {
                    world.model.revoke();
                    sleep(length).await;
                }
                sleep(between(&mut rng, MINUTE, MINUTE * 30)).await;
            }
            world.model.revoke();
            revocations.push(Instant::now());
            sleep(HOUR + longest_extra.mul_f64(rng.f64())).await;
        }
    };
    let _ = timeout(length, async { tokio::join!(biased; members, revoking) }).await;

    let mut log = world.log.lock().unwrap();
    log.token_requests.sort_by_key(|(_, time)| time.start);
    let run = Run {
        window: length.min(DAY),
        plan: &plan,
        world: &world,
        log: &log,
        revocations: &revocations,
        incidents: &incidents,
    };
    run.check(figures).map_err(|broken| format!("guarantee {broken}\n{plan:?}"))
}

fn check(seeds: Range<u64>, length: Duration) -> Figures {
    let mut figures = Figures::default();
    let failures = seeds.filter_map(|seed| {
        let result = run(seed, async |rng| simulate(rng, length, &mut figures).await);
        result.err().map(|failure| format!("seed {seed} broke {failure}"))
    });
    let failures: Vec<_> = failures.collect();
    assert!(failures.is_empty(), "{}\n\n{figures:#?}", failures.join("\n\n"));
    figures
}

#[test]
fn thirty_random_fleets_for_three_hours() {
    let figures = check(0..30, HOUR * 3);
    let checked = [&figures.established, &figures.lone, &figures.others].map(|waits| waits.checked);
    assert!(checked.iter().all(|count| *count > 0) && figures.incidents_checked > 0, "{figures:?}");
    // Some fleet must come close to the limits, or passing them would show nothing.
    assert!(
        figures.requests_in_a_day > 40 && figures.the_same_with_random_refusals > 9,
        "{figures:?}"
    );
}

#[test]
#[ignore = "takes minutes even when optimised"]
fn many_random_fleets() {
    let seeds = std::env::var("SEEDS").unwrap_or("0..200".into());
    let (first, end) = seeds.split_once("..").expect("SEEDS is a range, such as 17..18");
    let figures = check(first.parse().unwrap()..end.parse().unwrap(), DAY + HOUR * 6);
    println!("random fleets {seeds}, 30 hours each: {figures:#?}");
}
