//! The folder store's threads: on a hung disk, which a FIFO stands in for, and among rival writers.

use std::{
    fs::{self, File},
    path::{Path, PathBuf},
    process::Command,
};

use clear_auth::store::{FolderStore, Store};
use futures_util::future::join_all;
use tempfile::tempdir;
use tokio::runtime;

/// A record that cannot be opened until this is dropped.
struct Hung(PathBuf);

impl Hung {
    fn new(folder: &Path, key: &str) -> Self {
        let path = folder.join(format!("{key}.record"));
        assert!(Command::new("mkfifo").arg(&path).status().unwrap().success());
        Self(path)
    }
}

impl Drop for Hung {
    fn drop(&mut self) {
        let _writer = File::options().read(true).write(true).open(&self.0).unwrap();
        fs::remove_file(&self.0).unwrap();
    }
}

#[test]
fn a_hung_folder_takes_few_threads_and_stalls_no_other() {
    let mut builder = runtime::Builder::new_current_thread();
    builder.max_blocking_threads(9).enable_all().build().unwrap().block_on(async {
        let (sick, healthy) = (tempdir().unwrap(), tempdir().unwrap());
        let keys = Vec::from_iter((0..100).map(|n| format!("key{n}")));
        let hung = Vec::from_iter(keys.iter().map(|key| Hung::new(sick.path(), key)));
        let load = async |key: &String| FolderStore::new(&sick).load(key).await;
        for _retry in 0..2 {
            for result in join_all(keys.iter().map(load)).await {
                let error = result.unwrap_err().to_string();
                assert!(error.contains(".record: no answer from the disk"), "{error}");
            }
        }
        assert!(FolderStore::new(&healthy).swap("key", None, b"value").await.unwrap());

        drop(hung);
        assert!(join_all(keys.iter().map(load)).await.iter().all(Result::is_ok));
    });
}

#[tokio::test]
async fn a_hung_record_stalls_no_other() {
    let folder = tempdir().unwrap();
    let (store, _hung) = (FolderStore::new(&folder), Hung::new(folder.path(), "hung"));
    assert!(join_all((0..20).map(|_| store.load("hung"))).await.iter().all(Result::is_err));
    assert!(store.swap("key", None, b"value").await.unwrap());
}

#[tokio::test]
async fn more_folders_than_threads_are_all_served() {
    let parent = tempdir().unwrap();
    let swap = async |n: u32| {
        FolderStore::new(parent.path().join(n.to_string())).swap("key", None, b"value").await
    };
    assert!(join_all((0..400).map(swap)).await.into_iter().all(Result::unwrap));
}

/// Through links the folder has several queues, as it does in several processes.
#[tokio::test]
async fn batches_that_race_lose_no_write() {
    let (folder, links) = (tempdir().unwrap(), tempdir().unwrap());
    let stores = ["a", "b", "c"].map(|name| {
        std::os::unix::fs::symlink(&folder, links.path().join(name)).unwrap();
        FolderStore::new(links.path().join(name))
    });
    let add_ten = async |(store, key): (&FolderStore, &str)| {
        let mut added = 0;
        while added < 10 {
            let old = store.load(key).await.unwrap();
            let new = [old.value().map_or(1, |count| count[0] + 1)];
            added += u8::from(store.swap(key, old.value(), &new).await.unwrap());
        }
    };
    let keys = ["a", "b", "c", "d", "e", "f", "g", "h"];
    join_all(stores.iter().flat_map(|store| keys.map(|key| (store, key))).map(add_ten)).await;
    for key in keys {
        assert_eq!(stores[0].load(key).await.unwrap().value(), Some(&[30][..]));
    }
}

#[test]
fn calls_that_are_queued_on_a_stopped_runtime_hold_up_no_other() {
    let new_runtime = || runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let (folder, stopped) = (tempdir().unwrap(), new_runtime());
    let store = FolderStore::new(&folder);
    let keys = Vec::from_iter((0..100).map(|n| format!("key{}", n / 2)));
    let hung = Vec::from_iter(keys.iter().step_by(2).map(|key| Hung::new(folder.path(), key)));
    for key in keys {
        let store = store.clone();
        stopped.spawn(async move { store.load(&key).await.is_ok() });
    }
    stopped.block_on(async {
        for _ in 0..10 {
            tokio::task::yield_now().await;
        }
    });
    drop(hung);
    new_runtime().block_on(store.load("key0")).unwrap();
    stopped.shutdown_background();
}
