//! The life of a process: its end, its runtimes, its threads and its idle time.

use std::thread;

use clear_auth::{ErrorKind, Secret};
use futures_util::{FutureExt, future::join_all};
use tokio::{
    runtime::{Builder, Runtime},
    time::{Instant, sleep},
};

use crate::support::{
    HOUR, MINUTE, SECOND,
    model::{Model, SECRET},
    replica::Replica,
    store::{Health, ModelStore},
};

/// A replica whose background refresh has gone out, and will be answered in 7 s.
async fn refreshing() -> (Model, ModelStore, Replica) {
    let model = Model::new();
    let store = ModelStore::new(&model);
    let replica = Replica::new(&model, &store);
    replica.tokens.token().await.unwrap();
    model.state().reply_delay = SECOND * 8;
    sleep(MINUTE * 55 + SECOND).await;
    assert_eq!(model.requests(), 2);
    (model, store, replica)
}

#[tokio::test(start_paused = true)]
async fn shutdown_saves_the_token_in_flight_for_the_next_process() {
    let (model, store, replica) = refreshing().await;
    replica.tokens.shutdown().await.unwrap();
    replica.kill();
    assert!(model.recovery(&Replica::new(&model, &store).tokens, SECOND).await < SECOND);
    assert_eq!(model.requests(), 2);
}

#[tokio::test(start_paused = true)]
async fn shutdown_says_if_the_token_could_not_be_saved() {
    let (_, store, replica) = refreshing().await;
    store.set(Health::Down);
    let start = Instant::now();
    assert_eq!(replica.tokens.shutdown().await.unwrap_err().kind(), ErrorKind::Store);
    assert!(start.elapsed() < SECOND * 20);
}

#[tokio::test(start_paused = true)]
async fn shutdown_returns_at_once_when_idle_and_no_request_follows() {
    let model = Model::new();
    model.manager().shutdown().now_or_never().unwrap().unwrap();
    let tokens = model.manager();
    tokens.token().await.unwrap();
    tokens.shutdown().now_or_never().unwrap().unwrap();

    assert!(model.succeeds(&tokens).await);
    assert_eq!(tokens.rotate().await.unwrap_err().kind(), ErrorKind::Shutdown);
    sleep(HOUR * 2).await;
    assert_eq!(tokens.token().await.unwrap_err().kind(), ErrorKind::Shutdown);
    assert_eq!(model.requests(), 1);
}

fn paused_runtime() -> Runtime {
    Builder::new_current_thread().enable_time().start_paused(true).build().unwrap()
}

#[test]
fn a_runtime_that_is_kept_but_not_driven_holds_up_no_other() {
    let start_up = paused_runtime();
    let (model, tokens) = start_up.block_on(async {
        let model = Model::new();
        let tokens = model.manager();
        tokens.token().await.unwrap();
        (model, tokens)
    });
    let app = async {
        model.revoke();
        assert!(model.recovery(&tokens, SECOND).await < SECOND);
        sleep(HOUR * 2).await;
        assert_eq!(model.requests(), 4, "the background refreshes go on");
    };
    thread::scope(|scope| scope.spawn(|| paused_runtime().block_on(app)).join().unwrap());
    drop(start_up);
}

#[tokio::test(start_paused = true)]
async fn a_replaced_secret_file_is_noticed_within_a_minute_and_fails_no_call() {
    for age in [1, 24, 46, 89, 4000] {
        let (model, file) = (Model::lasting(None), tempfile::NamedTempFile::new().unwrap());
        std::fs::write(&file, SECRET).unwrap();
        let tokens = model.builder_with(Secret::from_file(file.path())).build().unwrap();
        tokens.token().await.unwrap();
        sleep(SECOND * age).await;

        std::fs::write(&file, "the next secret").unwrap();
        model.state().secret = "the next secret".into();
        let start = Instant::now();
        while tokens.token().await.unwrap().expose() == "token-1" {
            assert!(model.succeeds(&tokens).await);
            assert!(start.elapsed() < MINUTE);
        }
        assert_eq!(model.requests(), 2);
    }
}

/// Opening a FIFO that has no writer blocks, as a hung disk does.
#[cfg(unix)]
#[test]
fn hung_secret_files_leave_threads_for_others() {
    use std::{fs, process::Command, time::Duration};

    use crate::support::process;

    // It uses up the reading threads of its whole process.
    if !process::is_child() {
        let mut child = process::rerun("process::hung_secret_files_leave_threads_for_others");
        return assert!(child.as_std_mut().output().unwrap().status.success());
    }
    let mut runtime = Builder::new_current_thread();
    let runtime = runtime.enable_time().max_blocking_threads(32).build().unwrap();
    runtime.block_on(async {
        let (model, folder) = (Model::lasting(None), tempfile::tempdir().unwrap());
        let path = folder.path().join("secret");
        fs::write(&path, SECRET).unwrap();
        let manager = || model.builder_with(Secret::from_file(&path)).build().unwrap();
        let managers: Vec<_> = (0..100).map(|_| manager()).collect();
        join_all(managers.iter().map(|tokens| tokens.token())).await;

        fs::remove_file(&path).unwrap();
        assert!(Command::new("mkfifo").arg(&path).status().unwrap().success());
        tokio::time::pause();
        for _ in 0..600 {
            tokio::time::advance(SECOND).await;
        }
        assert!(managers.iter().all(|tokens| tokens.token().now_or_never().unwrap().is_ok()));
        let (done, finished) = std::sync::mpsc::channel();
        tokio::task::spawn_blocking(move || done.send(()));
        finished.recv_timeout(Duration::from_secs(60)).expect("no thread was left");
    });
    runtime.shutdown_background();
}

#[tokio::test(start_paused = true)]
async fn many_idle_workspaces_read_the_store_less_often_each() {
    let store = ModelStore::new(&Model::new());
    let workspaces = (0..1000).map(|n| {
        let (model, secret) = (Model::lasting(None), format!("secret {n}"));
        model.state().secret.clone_from(&secret);
        model.builder_with(secret).store(store.clone()).build().unwrap()
    });
    let workspaces: Vec<_> = workspaces.collect();
    assert!(
        join_all(workspaces.iter().map(|tokens| tokens.token())).await.iter().all(Result::is_ok)
    );
    sleep(MINUTE).await;
    let before = store.state().operations;
    sleep(SECOND * 110).await;
    // One workspace alone reads 11 times in that long.
    assert!((1900..=2100).contains(&(store.state().operations - before)));
}
