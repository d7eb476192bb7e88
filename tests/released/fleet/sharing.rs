//! Scenarios in which Clear answers every token request.

use std::fs;

use futures_util::future::{BoxFuture, join_all};
use released::testing::Fault;
use tokio::{sync::watch, task::JoinSet};

use crate::support::{BOTH_WAYS, Build, Fleet, SECOND, Storage, eventually, logs};

pub async fn each_opens_the_others_record(storage: &Storage) {
    for (writer, reader) in BOTH_WAYS {
        for lifetime in [Some(SECOND * 3600), None] {
            let fleet = Fleet::start(storage).await;
            fleet.clear.set_lifetime(lifetime);
            let mut token = fleet.replica(writer).token().await.unwrap();

            // Each replica is new, so all that it knows comes from the record.
            for (requests, build) in (1..).zip([reader, writer, reader]) {
                let stored = fleet.replica(reader).stored().await;
                assert_eq!(stored, fleet.replica(writer).stored().await);
                assert_eq!(stored.expires_at.is_some(), lifetime.is_some());
                assert_eq!(fleet.replica(build).token().await.unwrap(), token);
                assert_eq!((stored.quota_used, fleet.token_requests()), (requests, requests));
                token = fleet.replica(build).rotate().await.unwrap();
            }
        }
    }
    assert_eq!(logs::take(), "");
}

pub async fn both_rotate_as_one_under_load(storage: &Storage) {
    let fleet = Fleet::start(storage).await;
    let builds = [Build::Released, Build::Today, Build::Released, Build::Today];
    let replicas = builds.map(|build| fleet.replica(build));

    let mut callers = JoinSet::new();
    let mut progress = Vec::new();
    for replica in replicas.iter().cycle().take(12) {
        let (call, (done, calls)) = (replica.caller(), watch::channel(0));
        progress.push(calls);
        callers.spawn(async move {
            loop {
                assert_eq!(call().await, 200);
                done.send_modify(|calls| *calls += 1);
            }
        });
    }

    for requests in 1..=16 {
        // Until every caller has made a whole call, from start to end, with the current token.
        for calls in &mut progress {
            let before = *calls.borrow();
            calls.wait_for(|now| *now >= before + 2).await.expect("a call failed");
        }
        assert_eq!(fleet.token_requests(), requests);
        for replica in &replicas {
            assert_eq!(replica.stored().await.quota_used, requests);
        }
        match requests {
            16 => {}
            _ if requests % 2 == 0 => fleet.clear.revoke(),
            _ => drop(replicas[requests as usize / 2 % 4].rotate().await.unwrap()),
        }
    }
    logs::assert_no_warning("damaged");
    logs::assert_no_warning("taking over");
}

pub async fn each_respects_the_others_lease(storage: &Storage) {
    for (holder, waiter) in BOTH_WAYS {
        let fleet = Fleet::start(storage).await;
        fleet.clear.fail_next(Fault::Stall(SECOND * 3));
        let (holder, waiter) = (fleet.replica(holder), fleet.replica(waiter));
        let (held, awaited) = tokio::join!(holder.token(), async {
            eventually("the holder asks", async || fleet.token_requests() == 1).await;
            waiter.token().await
        });
        assert_eq!(held.unwrap(), awaited.unwrap());
        assert_eq!(fleet.token_requests(), 1);
    }
    assert_eq!(logs::take(), "");
}

pub async fn concurrent_swaps_have_one_winner(storage: &Storage) {
    match storage {
        Storage::Folder(folder) => {
            race(released::store::FolderStore::new(folder), today::store::FolderStore::new(folder))
                .await;
        }
        Storage::Redis { url, .. } => {
            let released = released::store::RedisStore::new(url).unwrap();
            race(released, today::store::RedisStore::new(url).unwrap()).await;
        }
        Storage::Memory(_) => unreachable!("that store is the tests' own"),
    }
}

async fn race(released: impl released::store::Store, today: impl today::store::Store) {
    const KEY: &str = "0123456789abcdef0123456789abcdef";
    let mut current = None;
    for round in 0..1000 {
        let values = Vec::from_iter((0..6).map(|writer| format!("{round}/{writer}").into_bytes()));
        // The builds take turns to start first.
        let swaps = (round..).zip(&values).map(|(turn, new)| -> BoxFuture<'_, _> {
            match turn % 2 {
                0 => Box::pin(released.swap(KEY, current.as_deref(), new)),
                _ => Box::pin(today.swap(KEY, current.as_deref(), new)),
            }
        });
        let won = Vec::from_iter(join_all(swaps).await.into_iter().map(Result::unwrap));
        assert_eq!(won.iter().filter(|won| **won).count(), 1, "round {round}: {won:?}");

        current = values.into_iter().zip(won).find_map(|(value, won)| won.then_some(value));
        assert_eq!(released.load(KEY).await.unwrap().value(), current.as_deref());
        assert_eq!(today.load(KEY).await.unwrap().value(), current.as_deref());
    }
}

/// Shows that the warning which the other scenarios rule out would be seen.
#[tokio::test]
async fn both_warn_of_real_damage() {
    for (writer, reader) in BOTH_WAYS {
        let storage = Storage::folder();
        let Storage::Folder(folder) = &storage else { unreachable!() };
        let fleet = Fleet::start(&storage).await;
        fleet.replica(writer).token().await.unwrap();
        for file in fs::read_dir(folder).unwrap() {
            fs::write(file.unwrap().path(), "not a record").unwrap();
        }
        fleet.replica(reader).token().await.unwrap();
        assert!(logs::take().contains("damaged"), "{reader:?} gave no warning");
    }
}
