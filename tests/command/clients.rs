//! Programs in other languages, as docs/gateway/setup.md writes them.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

use clear_auth::{Quota, store::FolderStore};
use futures_util::future::join_all;
use http::Request;

use crate::{
    harness::{Fleet, Server, eventually, program, run},
    support::servers::CONFIG,
};

/// Each fetches a token and makes one call: its interpreter, and how its block in the page opens.
const PROGRAMS: [(&str, &[&str], &str); 3] = [
    ("python3", &["-c"], "```python\n"),
    ("sh", &["-ec"], "```sh\n# curl\n"),
    ("node", &["--input-type=module", "-e"], "```js\n"),
];

#[tokio::test]
async fn they_run_beside_a_rust_app_through_rotations_and_a_revocation() {
    let fleet = Fleet::start().await;
    let gateways =
        [Server::start(&mut fleet.serve("")).await, Server::start(&mut fleet.serve("")).await];
    let builder = fleet.clear.builder().quota(Quota::per_day(100_000));
    let tokens = builder.store(FolderStore::new(fleet.path("store"))).build().unwrap();
    let (calls, done) = ([const { AtomicU32::new(0) }; 4], AtomicBool::new(false));

    let others = PROGRAMS.iter().enumerate().map(async |(index, (name, flags, opening))| {
        let block = include_str!("../../docs/gateway/setup.md").split(opening).nth(1).unwrap();
        let mut program = program(name);
        program.args(*flags).arg(block.split("```").next().unwrap());
        program
            .env("CLEAR_BASE_URL", &gateways[index % 2].url)
            .env("CLEAR_CLIENT_SECRET", fleet.clear.secret());
        while !done.load(Relaxed) {
            let ran = run(&mut program).await;
            assert!(ran.code == 0 && ran.stdout.contains("userEmail"), "{name}: {ran:?}");
            calls[index].fetch_add(1, Relaxed);
        }
    });
    let app = async {
        let client = tokens.client().unwrap();
        while !done.load(Relaxed) {
            let response = client.send(Request::get(CONFIG).body(String::new()).unwrap()).await;
            assert_eq!(response.unwrap().status(), 200);
            calls[3].fetch_add(1, Relaxed);
        }
    };
    let events = async {
        for event in ["app rotates", "revocation", "command rotates", "app rotates", "end"] {
            // The second call began after the last event, so each has caught up with it.
            let wanted = calls.each_ref().map(|count| count.load(Relaxed) + 2);
            eventually(async || {
                calls.iter().zip(wanted).all(|(count, wanted)| count.load(Relaxed) >= wanted)
            })
            .await;
            match event {
                "app rotates" => drop(tokens.rotate().await.unwrap()),
                "command rotates" => assert_eq!(run(&mut fleet.command("rotate")).await.code, 0),
                "revocation" => fleet.clear.revoke(),
                _ => done.store(true, Relaxed),
            }
        }
    };
    tokio::join!(join_all(others), app, events);
    assert_eq!(fleet.token_requests(), 1 + 4);
}
