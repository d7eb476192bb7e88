//! Incidents on a real gateway. Each must raise the right alerts, and end by the runbook's steps.

mod prometheus;
mod site;

use std::{fs, time::UNIX_EPOCH};

use clear_auth::testing::Fault;
use futures_util::{StreamExt, stream::FuturesUnordered};
use metrics_util::debugging::DebuggingRecorder;
use rcgen::{CertificateParams, KeyPair, date_time_ymd};

use self::{
    prometheus::{Prometheus, RULES},
    site::{RUNBOOK, Reply, Site},
};
use crate::{
    harness::{Fleet, KEY, eventually, read, run},
    support::{DAY, HOUR, MINUTE, SECOND, servers::fake},
};

const CALLS_FAILING: &str = "critical ClearAuthCallsFailing pune";
const NO_TOKEN: &str = "critical ClearAuthNoToken pune";
const STATUS: &str = "status --config FILE --workspace NAME";
const RETRY: &str = "retry --config FILE --workspace NAME";

#[test]
fn every_alert_links_to_its_own_entry_and_is_drilled() {
    for rule in read(RULES).split("- alert: ").skip(1) {
        let name = rule.lines().next().unwrap();
        assert!(rule.contains(&format!("runbook.md#{}\n", name.to_lowercase())), "{name}");
        assert!(RUNBOOK.contains(&format!("\n## {name}\n")), "{name}");
        assert!(include_str!("mod.rs").contains(name), "{name}");
    }
}

#[tokio::test]
async fn rejected_invoices_one_failed_call_a_short_burst_and_an_idle_night_raise_nothing() {
    let mut site = Site::start().await;
    site.api.set(Reply::Status(400));
    site.minutes(20).await;
    for (status, calls) in [(500, 1), (403, 1), (500, 5)] {
        site.api.set(Reply::Status(status));
        for _ in 0..calls {
            assert_eq!(site.call().await, Some(status));
        }
        site.idle_minutes(30).await;
    }
    site.idle_minutes(8 * 60).await;
    site.prometheus.expect_raised(&[]);
    site.prometheus.verify().await;
}

#[tokio::test]
async fn a_small_company_whose_calls_fail_is_named_within_ten_minutes() {
    for reply in [Reply::Status(500), Reply::Status(429), Reply::HangUp, Reply::BreakOff] {
        println!("{reply:?}");
        let mut site = Site::start().await;
        site.api.set(reply);
        site.minutes(10).await;
        site.prometheus.expect_raised(&[CALLS_FAILING]);
        site.api.set(Reply::Status(200));
        site.recovers_within(6).await;
    }
}

#[tokio::test]
async fn so_is_one_that_calls_only_every_five_minutes() {
    let mut site = Site::start().await;
    site.api.set(Reply::HangUp);
    for _ in 0..2 {
        assert_eq!(site.call().await, Some(502));
        site.minutes_without_pune(5).await;
    }
    site.prometheus.expect_raised(&[CALLS_FAILING]);
    site.prometheus.verify().await;
}

#[tokio::test]
async fn the_share_of_calls_that_fail_decides_between_a_warning_and_a_page() {
    for (of_five, alert) in [(1, "warning ClearAuthSomeCallsFailing pune"), (3, CALLS_FAILING)] {
        let mut site = Site::start().await;
        for _minute in 0..if of_five == 1 { 15 } else { 10 } {
            for call in 0..5 {
                site.api.set(Reply::Status(if call < of_five { 503 } else { 200 }));
                site.call().await;
            }
            site.minutes_without_pune(1).await;
        }
        site.prometheus.expect_raised(&[alert]);
        site.recovers_within(6).await;
    }
}

#[tokio::test]
async fn clear_hangs_and_the_program_gives_up() {
    let mut site = Site::start().await;
    site.api.set(Reply::Held);
    for _minute in 0..10 {
        let api = site.api.clone();
        tokio::select! {
            answer = site.call() => panic!("{answer:?}"),
            held = api.held.acquire() => held.unwrap().forget(),
        }
        site.minutes_without_pune(1).await;
    }
    site.prometheus.expect_raised(&[CALLS_FAILING]);
    site.api.set(Reply::Status(200));
    site.recovers_within(6).await;
}

#[tokio::test]
async fn clear_is_slow() {
    let mut site = Site::start().await;
    site.api.set(Reply::Held);
    // They all wait together, and then one ends in each minute.
    let mut calls =
        FuturesUnordered::from_iter((0..20).map(|_| tokio::spawn(site.uncounted_call())));
    site.api.held.acquire_many(20).await.unwrap().forget();
    tokio::time::sleep(SECOND * 11).await;
    while !calls.is_empty() {
        site.api.released.add_permits(1);
        assert_eq!(calls.next().await.unwrap().unwrap(), Some(200));
        site.calls += 1;
        site.idle_minutes(1).await;
    }
    site.prometheus.expect_raised(&["warning ClearAuthCallsSlow"]);
    site.api.set(Reply::Status(200));
    site.recovers_within(6).await;
}

#[tokio::test]
async fn clear_forbids_every_call() {
    let mut site = Site::start().await;
    site.api.set(Reply::Status(403));
    site.minutes(10).await;
    site.prometheus.expect_raised(&["warning ClearAuthCallsForbidden pune"]);
    site.api.set(Reply::Status(200));
    site.recovers_within(6).await;
}

#[tokio::test]
async fn clear_refuses_every_token() {
    let mut site = Site::start().await;
    site.api.set(Reply::Status(401));
    site.minutes(10).await;
    site.prometheus.expect_raised(&[CALLS_FAILING, NO_TOKEN]);
    site.api.set(Reply::Status(200));
    site.recovers_within(6).await;
}

#[tokio::test]
async fn a_program_has_a_stale_key() {
    let mut site = Site::start().await;
    site.key = "a-key-that-was-replaced";
    site.minutes(10).await;
    site.prometheus.expect_raised(&["warning ClearAuthKeyRefused"]);
    assert!(site.gateway.log().contains("unauthorized"));
    site.key = KEY;
    site.recovers_within(6).await;
}

#[tokio::test]
async fn the_token_dies_and_clear_gives_no_other() {
    let causes = [
        (Fault::SecretRejected, "CLI-SEC-002"),
        (Fault::IpNotAllowed, "CLI-SEC-003"),
        (Fault::ServerError, "500"),
    ];
    for (fault, cause) in causes {
        let mut site = Site::start().await;
        site.pune.clear.set_fault(Some(fault));
        site.pune.clear.revoke();
        site.minutes(10).await;
        site.prometheus.expect_raised(&[CALLS_FAILING, NO_TOKEN]);
        let status = site.operator_runs(STATUS).await;
        assert!(status.stdout.contains(cause), "{status:?}");

        site.pune.clear.set_fault(None);
        let retried = site.operator_runs(RETRY).await;
        assert_eq!(retried.code, 0, "{retried:?}");
        eventually(async || site.call().await == Some(200)).await;
        site.recovers_within(6).await;
    }
}

#[tokio::test]
async fn the_quota_is_spent_elsewhere() {
    let mut site = Site::start().await;
    site.pune.clear.set_fault(Some(Fault::OverQuota(None)));
    site.pune.clear.revoke();
    site.minutes(10).await;
    site.prometheus.expect_raised(&[CALLS_FAILING, NO_TOKEN]);
    assert!(site.operator_runs(STATUS).await.stdout.contains("quota"));
    site.prometheus.verify().await;
}

#[tokio::test]
async fn a_new_secret_is_mistyped() {
    let mut site = Site::start().await;
    site.pune.file("pune.secret", "a-secret-with-a-typing-error");
    eventually(async || site.gateway.monitor("/-/status").await.1.contains("CLI-SEC-002")).await;
    site.minutes(10).await;
    site.prometheus.expect_raised(&["warning ClearAuthDegraded pune"]);
    site.pune.file("pune.secret", site.pune.clear.secret());
    eventually(async || !site.gateway.monitor("/-/status").await.1.contains("CLI-SEC-002")).await;
    site.recovers_within(6).await;
}

#[tokio::test]
async fn another_system_revokes_the_token_every_quarter_of_an_hour() {
    let mut site = Site::start().await;
    for _ in 0..4 {
        site.pune.clear.revoke();
        eventually(async || site.call().await == Some(200)).await;
        site.minutes(15).await;
    }
    site.prometheus.expect_raised(&["warning ClearAuthTokensRevoked pune"]);
    site.recovers_within(10).await;
}

#[tokio::test]
async fn the_quota_runs_low() {
    let mut site = Site::start_with(Fleet::start().await, "token_quota = 8", "").await;
    // A script on the same store, which has been given a higher quota than the gateway.
    assert_eq!(run(&mut site.pune.command("token")).await.code, 0);
    site.minutes(5).await;
    for _ in 0..6 {
        assert_eq!(run(&mut site.pune.command("rotate")).await.code, 0);
    }
    site.minutes(10).await;
    site.prometheus.expect_raised(&["warning ClearAuthQuotaLow pune"]);
    site.prometheus.verify().await;
}

#[tokio::test]
async fn the_config_file_is_broken() {
    let mut site = Site::start().await;
    let good = read(site.pune.path("config.toml"));
    site.pune.file("config.toml", format!("{good}\ncolour = 'blue'"));
    eventually(async || site.scrape().await.contains("config_ok 0")).await;
    site.minutes(10).await;
    site.prometheus.expect_raised(&["warning ClearAuthBadConfig"]);
    let checked = site.operator_runs("check --config FILE").await;
    assert!(checked.code == 2 && format!("{checked:?}").contains("colour"), "{checked:?}");

    site.pune.file("config.toml", good);
    eventually(async || site.scrape().await.contains("config_ok 1")).await;
    site.recovers_within(1).await;
}

#[tokio::test]
async fn the_gateway_dies() {
    let mut site = Site::start().await;
    site.gateway.child.kill().await.unwrap();
    for _minute in 0..3 {
        site.prometheus.record(None);
    }
    site.prometheus.expect_raised(&["critical ClearAuthGatewayDown"]);
    let mut restarted = Site::start().await;
    restarted.prometheus = site.prometheus;
    restarted.recovers_within(1).await;
}

#[tokio::test]
async fn the_certificate_runs_out() {
    let files = Fleet::start().await;
    let (certificate, key) = (files.path("cert.pem"), KeyPair::generate().unwrap());
    let issue = |lifetime| {
        let mut params = CertificateParams::new(["localhost".to_owned()]).unwrap();
        params.not_after = date_time_ymd(1970, 1, 1) + UNIX_EPOCH.elapsed().unwrap() + lifetime;
        fs::write(&certificate, params.self_signed(&key).unwrap().pem()).unwrap();
    };
    issue(HOUR);
    let key_file = files.file("key.pem", key.serialize_pem());
    let flags = format!("--tls-cert {} --tls-key {}", certificate.display(), key_file.display());
    let mut site = Site::start_with(files, "", &flags).await;

    let expiring = "warning ClearAuthCertificateExpiring";
    site.idle_minutes(10).await;
    site.prometheus.expect_raised(&[expiring]);
    site.idle_minutes(55).await;
    site.prometheus.expect_raised(&[expiring, "critical ClearAuthCertificateExpired"]);

    let expiry = async || {
        let scrape = site.scrape().await;
        prometheus::samples(&scrape).find(|(name, _)| name.contains("certificate")).unwrap().1
    };
    let old_expiry = expiry().await;
    issue(DAY * 90);
    eventually(async || expiry().await > old_expiry + MINUTE.as_secs_f64()).await;
    site.idle_minutes(1).await;
    site.prometheus.expect_all_clear();
    site.prometheus.verify().await;
}

#[tokio::test]
async fn a_rust_app_has_the_token_alerts_too() {
    let recorder = DebuggingRecorder::new();
    let _recording = metrics::set_default_local_recorder(&recorder);
    let (clear, mut prometheus) = (fake().await, Prometheus::default());
    clear.set_fault(Some(Fault::SecretRejected));
    let tokens = clear.builder().name("pune").build().unwrap();
    tokens.token().await.unwrap_err();
    // Read once, because this recorder resets what it has shown.
    let scrape = prometheus::gauges(&recorder);
    for _minute in 0..10 {
        prometheus.record(Some(scrape.clone()));
    }
    prometheus.expect_raised_for_an_app(&[NO_TOKEN]);
    prometheus.verify().await;
}
