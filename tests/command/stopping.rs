//! SIGTERM and SIGINT.

use clear_auth::testing::Fault;
use tokio::io::AsyncWriteExt;

use crate::{
    harness::{Fleet, KEY, eventually, finish, rest, run},
    support::{
        SECOND,
        process::signal,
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
    assert!(answer.contains("connection: close") && answer.ends_with("\r\n\r\n[]"), "{answer}");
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
