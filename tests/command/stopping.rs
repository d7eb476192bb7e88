//! SIGTERM, SIGINT, and SIGHUP to a command other than `serve`.

use clear_auth::testing::Fault;
use futures_util::future::join_all;
use tokio::io::{AsyncWriteExt, BufReader};

use crate::{
    harness::{Fleet, KEY, eventually, finish, program, rest, run},
    support::{
        SECOND,
        process::signal,
        raw::{Wire, header},
        servers::{CONFIG, TOKEN_HEADER},
    },
};

fn half_an_upload() -> String {
    format!("PUT /echo HTTP/1.1\r\n{TOKEN_HEADER}: {KEY}\r\ncontent-length: 2\r\n\r\n[")
}

/// The next process finds Clear's only token in the store.
async fn assert_saved(fleet: &Fleet) {
    let ran = run(&mut fleet.command("token")).await;
    assert_eq!((ran.stdout.trim(), fleet.token_requests()), (&*fleet.clear.token().unwrap(), 1));
}

#[tokio::test]
async fn a_request_under_way_is_finished_even_if_it_needs_a_new_token() {
    let fleet = Fleet::start().await;
    let mut gateway = fleet.gateway("").await;
    assert_eq!(gateway.get(CONFIG, KEY).await.status(), 200);
    fleet.clear.revoke();
    let (idle, mut upload) = (gateway.send("").await, gateway.send(half_an_upload()).await);
    eventually(async || fleet.clear.counts().refused == 1).await;

    signal(&gateway.child, "TERM").await;
    assert_eq!(rest(idle).await, "");
    assert!(gateway.connect().await.is_err());
    upload.write_all(b"]").await.unwrap();
    let answer = rest(upload).await;
    assert!(answer.contains("Connection: close") && answer.ends_with("\r\n\r\n[]"), "{answer}");
    assert_eq!(gateway.exit_code().await, 0);
}

#[tokio::test]
async fn the_gateway_saves_a_token_in_flight_though_its_request_is_cut_off() {
    let fleet = Fleet::start().await;
    fleet.clear.fail_next(Fault::Stall(4 * SECOND));
    let gateway = fleet.gateway("--drain-timeout 1s").await;
    let _upload = gateway.send(half_an_upload()).await;
    eventually(async || fleet.token_requests() == 1).await;

    let log = gateway.stop().await;
    assert!(log.contains("cut off") && log.contains(" PUT /echo - "), "{log}");
    assert_saved(&fleet).await;
}

#[tokio::test]
async fn the_command_saves_a_token_in_flight() {
    for (task, name, code) in [("token", "TERM", 143), ("rotate", "INT", 130)] {
        let fleet = Fleet::start().await;
        fleet.clear.fail_next(Fault::Stall(4 * SECOND));
        let child = fleet.command(task).spawn().unwrap();
        eventually(async || fleet.token_requests() == 1).await;
        signal(&child, name).await;

        let ran = finish(child).await;
        assert_eq!((ran.code, ran.stdout.as_str()), (code, ""));
        assert_saved(&fleet).await;
    }
}

/// A closed terminal sends SIGHUP twice.
#[tokio::test]
async fn hangups_stop_the_command_only_once_its_token_is_saved() {
    let fleet = Fleet::start().await;
    fleet.clear.fail_next(Fault::Stall(4 * SECOND));
    let child = fleet.command("rotate").spawn().unwrap();
    eventually(async || fleet.token_requests() == 1).await;
    signal(&child, "HUP").await;
    signal(&child, "HUP").await;

    assert_eq!(finish(child).await.code, 129);
    assert_saved(&fleet).await;
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn under_nohup_a_hangup_is_still_ignored() {
    let fleet = Fleet::start().await;
    fleet.clear.fail_next(Fault::Stall(2 * SECOND));
    let token = fleet.command("token");
    let mut nohup = program("nohup");
    nohup.arg(token.as_std().get_program()).arg("token").stdout(std::process::Stdio::piped());
    nohup.envs(token.as_std().get_envs().map(|(name, value)| (name, value.unwrap())));
    let child = nohup.spawn().unwrap();
    eventually(async || fleet.token_requests() == 1).await;
    signal(&child, "HUP").await;

    let ran = finish(child).await;
    assert_eq!((ran.code, ran.stdout.trim()), (0, &*fleet.clear.token().unwrap()));
}

#[tokio::test]
async fn during_the_shutdown_delay_it_is_unready_but_serves() {
    let fleet = Fleet::start().await;
    let mut gateway = fleet.gateway("--shutdown-delay 10m --monitor-listen 0").await;
    signal(&gateway.child, "TERM").await;
    eventually(async || gateway.page("ready", "").await.0 == 503).await;
    assert_eq!(gateway.monitor("/-/ready").await.0, 503);
    assert_eq!((gateway.call(KEY).await, gateway.monitor("/-/live").await.0), (200, 200));

    // A second signal ends the delay.
    signal(&gateway.child, "TERM").await;
    assert_eq!(gateway.exit_code().await, 0);
}

#[tokio::test]
async fn programs_that_keep_their_connections_lose_no_post_to_a_rolling_update() {
    let (fleet, seen) = Fleet::recording().await;
    let mut gateway = fleet.gateway("--shutdown-delay 1s").await;
    // Each posts on one connection until it is told to close it, and gives how often it did.
    let program = async || {
        let mut wire = Wire(BufReader::new(gateway.connect().await.unwrap()));
        for posts in 1usize.. {
            wire.write(half_an_upload() + "]").await.unwrap();
            let head = wire.head().await.expect("a request was cut off");
            assert!(head.starts_with("HTTP/1.1 200"), "{head}");
            if header(&head, "connection") == Some("close") {
                return posts;
            }
        }
        unreachable!()
    };
    let stop = async {
        eventually(async || seen.lock().unwrap().len() > 500).await;
        signal(&gateway.child, "TERM").await;
    };
    let (posts, ()) = tokio::join!(join_all((0..100).map(|_| program())), stop);
    assert_eq!(posts.iter().sum::<usize>(), seen.lock().unwrap().len());
    assert_eq!(gateway.exit_code().await, 0);
}

#[tokio::test]
async fn a_signal_stops_a_gateway_whose_first_load_blocks() {
    for name in ["TERM", "INT"] {
        let fleet = Fleet::start().await;
        let pipe = fleet.path("secret");
        assert_eq!(run(program("mkfifo").arg(&pipe)).await.code, 0);
        let mut serve = fleet.serve("");
        let serve = serve.env_remove("CLEAR_CLIENT_SECRET").env("CLEAR_CLIENT_SECRET_FILE", &pipe);
        let child = serve.spawn().unwrap();
        // This ends once the gateway has opened the pipe.
        let _silent_writer = tokio::fs::File::create(&pipe).await.unwrap();
        signal(&child, name).await;

        let ran = finish(child).await;
        assert!(ran.code == 0 && ran.stderr.contains("still being read"), "{ran:?}");
    }
}
