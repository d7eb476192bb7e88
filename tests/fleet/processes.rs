//! Scenarios with child processes, to run on each shared store.

use std::ffi::OsStr;

use clear_auth::{
    TokenManager,
    testing::{FakeClear, Fault},
};
use http::Request;
use tokio::{
    io::{self, AsyncBufReadExt, AsyncWriteExt, BufReader, Lines},
    process::{Child, ChildStdout},
    sync::watch,
};

use crate::{
    eventually,
    support::{
        SECOND,
        process::{is_child, rerun, signal},
        servers::{CONFIG, fake},
    },
};

/// An app in a child process. It takes a command a line, and exits if a call fails.
pub struct App {
    child: Child,
    answers: Lines<BufReader<ChildStdout>>,
}

impl App {
    pub fn start(clear: &FakeClear, store: impl AsRef<OsStr>) -> Self {
        Self::start_with(clear, store, &[])
    }

    pub fn start_with(
        clear: &FakeClear,
        store: impl AsRef<OsStr>,
        variables: &[(&str, &str)],
    ) -> Self {
        let mut command = rerun("processes::apps_without_a_shared_store_revoke_each_other");
        command.envs(variables.iter().copied());
        command.env("CLEAR_BASE_URL", clear.url()).env("CLEAR_CLIENT_SECRET", clear.secret());
        command.env("CLEAR_TOKEN_STORE", store).env("CLEAR_TOKEN_QUOTA", "100000/day");
        let mut child = command.spawn().unwrap();
        Self { answers: BufReader::new(child.stdout.take().unwrap()).lines(), child }
    }

    pub async fn run(&mut self, command: &str) {
        self.begin(command).await;
        self.finish().await;
    }

    pub async fn begin(&mut self, command: &str) {
        let input = self.child.stdin.as_mut().unwrap();
        input.write_all(format!("{command}\n").as_bytes()).await.unwrap();
    }

    async fn finish(&mut self) {
        while !self.answers.next_line().await.unwrap().expect("the app failed").ends_with("done") {}
    }
}

async fn be_an_app() {
    let tokens = TokenManager::from_env().unwrap();
    let client = tokens.client().unwrap();
    let call = move || {
        let response = client.send(Request::get(CONFIG).body(String::new()).unwrap());
        async {
            match response.await {
                Ok(response) if response.status() == 200 => {}
                failure => {
                    eprintln!("a call failed: {failure:?}");
                    std::process::exit(1);
                }
            }
        }
    };
    let mut progress = Vec::new();
    let mut commands = BufReader::new(io::stdin()).lines();
    while let Some(command) = commands.next_line().await.unwrap() {
        match command.as_str() {
            "call" => call().await,
            "wait for a token" => eventually(async || tokens.token().await.is_ok()).await,
            "rotate" => drop(tokens.rotate().await.unwrap()),
            "rotate when the store is back" => {
                eventually(async || tokens.rotate().await.is_ok()).await
            }
            "load" => progress.extend((0..4).map(|_| {
                let (call, (done, calls)) = (call.clone(), watch::channel(0));
                tokio::spawn(async move {
                    loop {
                        call().await;
                        done.send_modify(|calls| *calls += 1);
                    }
                });
                calls
            })),
            // Until each caller has made a whole call, from start to end.
            "catch up" => {
                for calls in &mut progress {
                    let before = *calls.borrow();
                    calls.wait_for(|now| *now >= before + 2).await.unwrap();
                }
            }
            other => panic!("unknown command {other}"),
        }
        println!("done");
    }
}

/// Also the entry point of every [`App`].
#[tokio::test]
async fn apps_without_a_shared_store_revoke_each_other() {
    if is_child() {
        return be_an_app().await;
    }
    let clear = fake().await;
    let mut apps = [App::start(&clear, ""), App::start(&clear, "")];
    for turn in 0..4 {
        apps[turn % 2].run("call").await;
    }
    assert_eq!(clear.counts().token_requests, 4);
}

async fn all(apps: &mut [App], command: &str) {
    futures_util::future::join_all(apps.iter_mut().map(|app| app.run(command))).await;
}

pub async fn eight_under_load_share_ten_rotations(store: impl AsRef<OsStr>) {
    let clear = fake().await;
    let mut apps = [(); 8].map(|()| App::start(&clear, &store));
    all(&mut apps, "load").await;
    all(&mut apps, "catch up").await;
    assert_eq!(clear.counts().token_requests, 1);

    for rotation in 1..=10 {
        if rotation % 2 == 0 {
            clear.revoke();
        } else {
            apps[rotation % 8].run("rotate").await;
        }
        all(&mut apps, "catch up").await;
        assert_eq!(clear.counts().token_requests, 1 + rotation as u64);
    }
}

pub async fn a_hundred_kills_cost_one_token_request(store: impl AsRef<OsStr>) {
    let clear = fake().await;
    for _ in 0..100 {
        let mut app = App::start(&clear, &store);
        app.run("call").await;
        app.child.kill().await.unwrap();
    }
    assert_eq!((clear.counts().token_requests, clear.counts().accepted), (1, 100));
}

pub async fn a_stopped_holder_is_taken_over(store: impl AsRef<OsStr>) {
    let clear = fake().await;
    clear.fail_next(Fault::Stall(SECOND * 5));
    let (mut holder, mut other) = (App::start(&clear, &store), App::start(&clear, &store));
    holder.begin("call").await;
    eventually(async || clear.counts().tokens_issued == 1).await;
    signal(&holder.child, "STOP").await;

    other.run("call").await;
    signal(&holder.child, "CONT").await;
    holder.finish().await;
    other.run("call").await;
    assert_eq!((clear.counts().token_requests, clear.counts().refused), (2, 0));
}

/// No call fails, and afterwards the apps still share each new token.
#[cfg(any(feature = "postgres", feature = "redis"))]
pub async fn a_failover_under_load_costs_nothing(store: &str, fail_over: impl AsyncFnOnce()) {
    let clear = fake().await;
    let mut apps = [(); 3].map(|()| App::start(&clear, store));
    all(&mut apps, "load").await;
    all(&mut apps, "catch up").await;

    fail_over().await;
    all(&mut apps, "catch up").await;
    assert_eq!(clear.counts().token_requests, 1);
    for turn in 0..3 {
        apps[turn].run("rotate when the store is back").await;
        all(&mut apps, "catch up").await;
        assert_eq!(clear.counts().token_requests, 2 + turn as u64);
    }
}
