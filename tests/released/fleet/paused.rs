//! Scenarios that span minutes or hours, on a paused clock.

use tokio::time::{Instant, sleep};

use crate::support::{BOTH_WAYS, Build, Model, RELEASES, SECOND, logs};

#[tokio::test(start_paused = true)]
async fn both_follow_one_refresh_schedule() {
    for (first, second) in BOTH_WAYS {
        let model = Model::new();
        let replicas = [first, second].map(|build| model.replica(build, SECOND / 20));
        for _minute in 0..6 * 60 {
            let token = replicas[0].settled_token().await.unwrap();
            assert_eq!(replicas[1].settled_token().await.unwrap(), token);
            sleep(SECOND * 60).await;
        }
        // The first token, and then one every 55 minutes.
        assert_eq!(model.token_requests(), 7, "{first:?} first");
        for replica in replicas {
            assert_eq!(replica.stored().await.quota_used, 7);
        }
    }
    assert_eq!(logs::take(), "");
}

#[tokio::test(start_paused = true)]
async fn each_takes_over_from_a_dead_holder_of_the_other() {
    for (holder, successor) in BOTH_WAYS {
        let model = Model::new();
        let dying = model.dying_replica(holder);
        tokio::spawn(async move { dying.token().await });
        sleep(SECOND).await;

        let (replica, start) = (model.replica(successor, SECOND / 20), Instant::now());
        assert_eq!(replica.token().await.unwrap(), "token-2");
        // A 0.1.0 holder may wait 10 s for its reply, and does not renew its lease meanwhile.
        let waited = start.elapsed();
        assert!(SECOND * 10 < waited && waited < SECOND * 20, "{successor:?} waited {waited:?}");
        assert_eq!(replica.stored().await.quota_used, 2);
        logs::assert_no_warning("damaged");
        // Other scenarios rule this warning out, which would prove nothing if its wording changed.
        assert!(logs::take().contains("taking over"), "{successor:?} gave no warning");
    }
}

/// A released replica breaks a lease that it has watched for 15 s, or that it finds 18 s old.
#[tokio::test(start_paused = true)]
async fn a_released_replica_waits_while_todays_holder_awaits_a_slow_reply() {
    let arrivals = RELEASES.into_iter().flat_map(|build| [1, 12, 20, 35].map(|at| (build, at)));
    for (release, arrival) in arrivals {
        let model = Model::new();
        let holder = model.replica(Build::Today, SECOND * 40);
        let waiter = model.replica(release, SECOND / 20);
        let (held, awaited) = tokio::join!(holder.token(), async {
            sleep(SECOND * arrival).await;
            waiter.token().await
        });
        assert_eq!(model.token_requests(), 1, "{release:?} arrived after {arrival} s");
        assert_eq!([held.unwrap(), awaited.unwrap()], ["token-1"; 2]);
        for replica in [holder, waiter] {
            assert_eq!(replica.stored().await.quota_used, 1);
        }
    }
    logs::assert_no_warning("damaged");
    logs::assert_no_warning("taking over");
}
