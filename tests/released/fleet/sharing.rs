//! Scenarios in which Clear answers every token request.

use std::fs;

use futures_util::future::{LocalBoxFuture, join_all};
use tokio::{sync::watch, task::JoinSet};
use tower::BoxError;
use v0_1_0::testing::Fault;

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
    let builds = [Build::V0_1_0, Build::Today, Build::V0_1_1, Build::Today, Build::V0_1_1Late];
    let replicas = builds.map(|build| fleet.replica(build));

    let mut callers = JoinSet::new();
    let mut progress = Vec::new();
    for replica in replicas.iter().cycle().take(15) {
        let (call, (done, calls)) = (replica.caller(), watch::channel(0));
        progress.push(calls);
        callers.spawn(async move {
            while !done.is_closed() {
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
            _ => drop(replicas[requests as usize / 2 % replicas.len()].rotate().await.unwrap()),
        }
    }
    // A caller that has failed since its progress was last awaited shows only when it is joined.
    drop(progress);
    callers.join_all().await;
    logs::assert_no_warning("damaged");
    logs::assert_no_warning("taking over");
}

pub async fn each_respects_the_others_lease(storage: &Storage) {
    for (holder, waiter) in BOTH_WAYS {
        let fleet = Fleet::start(storage).await;
        fleet.clear.fail_next(Fault::Stall(SECOND * 3));
        let (holder, waiter) = (fleet.replica(holder), fleet.replica(waiter));
        let (held, awaited) = tokio::join!(holder.token(), async {
            eventually(async || fleet.token_requests() == 1).await;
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
            let today = || today::store::FolderStore::new(folder);
            race(0, v0_1_0::store::FolderStore::new(folder), today()).await;
            race(1, v0_1_1::store::FolderStore::new(folder), today()).await;
            race(2, v0_1_1_late::store::FolderStore::new(folder), today()).await;
        }
        Storage::Redis { url, .. } => {
            let today = || today::store::RedisStore::new(url).unwrap();
            race(0, v0_1_0::store::RedisStore::new(url).unwrap(), today()).await;
            race(1, v0_1_1::store::RedisStore::new(url).unwrap(), today()).await;
            race(2, v0_1_1_late::store::RedisStore::new(url).unwrap(), today()).await;
        }
        Storage::Memory(_) => unreachable!("that store is the tests' own"),
    }
}

/// Each release has a `Store` trait of its own, so the race needs one that covers both.
trait ReleasedStore {
    fn value(&self, key: &str) -> impl Future<Output = Option<Vec<u8>>>;
    fn replace(
        &self,
        key: &str,
        old: Option<&[u8]>,
        new: &[u8],
    ) -> impl Future<Output = Result<bool, BoxError>>;
}

macro_rules! impl_released_store {
    ($($build:ident::$store:ident),*) => {$(
        impl ReleasedStore for $build::store::$store {
            async fn value(&self, key: &str) -> Option<Vec<u8>> {
                $build::store::Store::load(self, key).await.unwrap().value().map(Vec::from)
            }

            async fn replace(&self, key: &str, old: Option<&[u8]>, new: &[u8]) -> Result<bool, BoxError> {
                $build::store::Store::swap(self, key, old, new).await
            }
        }
    )*};
}

impl_released_store!(
    v0_1_0::FolderStore,
    v0_1_0::RedisStore,
    v0_1_1::FolderStore,
    v0_1_1::RedisStore,
    v0_1_1_late::FolderStore,
    v0_1_1_late::RedisStore
);

async fn race(number: u8, released: impl ReleasedStore, today: impl today::store::Store) {
    let key = &format!("{number:032}");
    let mut current = None;
    for round in 0..500 {
        let values = Vec::from_iter((0..6).map(|writer| format!("{round}/{writer}").into_bytes()));
        // The builds take turns to start first.
        let swaps = (round..).zip(&values).map(|(turn, new)| -> LocalBoxFuture<'_, _> {
            match turn % 2 {
                0 => Box::pin(released.replace(key, current.as_deref(), new)),
                _ => Box::pin(today.swap(key, current.as_deref(), new)),
            }
        });
        let won = Vec::from_iter(join_all(swaps).await.into_iter().map(Result::unwrap));
        assert_eq!(won.iter().filter(|won| **won).count(), 1, "round {round}: {won:?}");

        current = values.into_iter().zip(won).find_map(|(value, won)| won.then_some(value));
        assert_eq!(released.value(key).await, current);
        assert_eq!(today.load(key).await.unwrap().value(), current.as_deref());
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
