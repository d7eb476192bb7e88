//! `clear-auth check`.

use clear_auth::testing::Fault;

use crate::{
    harness::{Fleet, Ran, Server, run},
    support::authority::Authority,
};

/// Each line's mark and subject.
fn marks(ran: &Ran) -> String {
    let mark = |line: &str| line.split_whitespace().take(2).collect::<Vec<_>>().join(" ");
    ran.stdout
        .lines()
        .take_while(|line| !line.starts_with("summary"))
        .map(mark)
        .collect::<Vec<_>>()
        .join(", ")
}

#[tokio::test]
async fn it_tells_whether_there_is_a_record_and_changes_nothing() {
    let (fleet, seen) = Fleet::recording().await;
    let before = run(&mut fleet.command("check")).await;
    assert_eq!(
        marks(&before),
        "ok settings, ok store, warn record, info proxy, ok Clear, ok token"
    );
    assert_eq!((before.code, fleet.token_requests(), fleet.path("store").exists()), (0, 0, false));

    let token = run(&mut fleet.command("token")).await.stdout;
    let after = run(&mut fleet.command("check")).await;
    assert!(
        marks(&after).contains("ok record") && !after.stdout.contains(token.trim()),
        "{after:?}"
    );
    let other = run(fleet.command("check").env("CLEAR_CLIENT_SECRET", "another")).await;
    assert!(marks(&other).contains("warn record"));
    assert_eq!(fleet.token_requests(), 1);
    let seen = seen.lock().unwrap();
    assert!(
        seen.iter()
            .all(|request| request.headers().keys().all(|name| !name.as_str().starts_with("x-")))
    );
}

#[tokio::test]
async fn it_goes_on_after_a_failed_line() {
    let fleet = Fleet::start().await;
    let file = fleet.file("file", "");
    let cases = [
        (
            "CLEAR_TOKEN_STORE",
            file.to_str().unwrap(),
            5,
            "ok settings, FAIL store, info proxy, ok Clear",
        ),
        ("CLEAR_TOKEN_STORE", "", 0, "ok settings, warn store, info proxy, ok Clear"),
        ("CLEAR_TOKEN_QUOTA", "many", 2, "FAIL settings, skip store, info proxy, ok Clear"),
        ("CLEAR_CLIENT_SECRET", "", 2, "FAIL settings, skip store, info proxy, ok Clear"),
        ("CLEAR_BASE_URL", "", 2, "FAIL settings, skip store, info proxy, skip Clear"),
    ];
    for (name, value, code, expected) in cases {
        let ran = run(fleet.command("check").env(name, value)).await;
        assert_eq!((ran.code, marks(&ran).as_str()), (code, expected), "{ran:?}");
    }
}

#[tokio::test]
async fn it_tries_tls_and_the_proxy() {
    let (fleet, authority) = (Fleet::start().await, Authority::new());
    let mut serve = fleet.serve("--tls-cert cert --tls-key key");
    fleet.file("cert", &authority.certificate);
    fleet.file("key", &authority.key);
    let https = Server::start(serve.current_dir(fleet.path(""))).await;
    let mut check = fleet.command("check");
    check.env("CLEAR_BASE_URL", https.url.replace("127.0.0.1", "localhost"));

    let untrusted = run(&mut check).await;
    assert!(untrusted.code == 1 && untrusted.stdout.contains("certificate"), "{untrusted:?}");
    let trusted = run(check.env("CLEAR_CA_FILE", fleet.file("root", &authority.root))).await;
    assert!(trusted.code == 0 && trusted.stdout.contains("answers over TLS"), "{trusted:?}");

    // The fake answers CONNECT with 401.
    let proxy = fleet.clear.url().replace("://", "://me:hunter2@");
    let refused = run(check.env("HTTPS_PROXY", proxy)).await;
    assert!(marks(&refused).ends_with("FAIL Clear") && refused.stdout.contains("HTTPS_PROXY"));
    assert!(!format!("{refused:?}").contains("hunter2"));
}

#[tokio::test]
async fn it_fails_on_a_key_that_the_gateway_could_not_read() {
    let fleet = Fleet::start().await;
    for path in [fleet.path("missing"), fleet.path(""), fleet.file("empty", "\n")] {
        let ran = run(fleet.command("check").env("CLEAR_GATEWAY_KEY_FILE", path)).await;
        assert!(
            ran.code == 2 && ran.stdout.contains("FAIL  keys       CLEAR_GATEWAY_KEY_FILE "),
            "{ran:?}"
        );
    }
    let mut check = fleet.command("check");
    check.env("CLEAR_GATEWAY_KEY_FILE", fleet.file("key", crate::harness::KEY));
    assert!(marks(&run(&mut check).await).starts_with("ok settings, ok keys, ok store"));
    assert_eq!(run(check.env("CLEAR_GATEWAY_KEY", "another")).await.code, 2);
}

/// A missing folder reads as an empty store, and under `/proc` not even root can create it.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn it_fails_on_a_store_that_can_be_read_but_not_written() {
    let fleet = Fleet::start().await;
    let ran = run(fleet.command("check").env("CLEAR_TOKEN_STORE", "/proc/clear-auth")).await;
    assert!(ran.code == 5 && marks(&ran).contains("FAIL store, warn record"), "{ran:?}");
    assert_eq!(fleet.token_requests(), 0);
}

#[tokio::test]
async fn strict_fails_on_a_warning_and_on_a_recorded_refusal() {
    for fault in [Fault::SecretRejected, Fault::IpNotAllowed] {
        let fleet = Fleet::start().await;
        let check = async |summary: &str| {
            let lenient = run(&mut fleet.command("check")).await;
            assert!(lenient.code == 0 && lenient.stdout.ends_with(summary), "{lenient:?}");
            run(&mut fleet.command("check --strict")).await.code
        };
        assert_eq!(check("summary: 1 workspace, 0 failures, 1 warning\n").await, 2);
        fleet.clear.fail_next(fault);
        run(&mut fleet.command("token")).await;
        assert_eq!(check("0 failures, 1 warning\n").await, 3);
        run(&mut fleet.command("retry")).await;
        assert_eq!(check("0 failures, 0 warnings\n").await, 0);
    }
}
