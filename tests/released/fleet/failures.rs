//! One build's token request fails, and the other build carries on from the record.
//!
//! Version 0.1.0 takes a record with an error kind that it does not know for damage, and
//! starts the count again. So every kind of failure is written by each build and read by the other.

use std::{
    future::ready,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use futures_util::future::join_all;
use http::{Response, StatusCode};
use tokio::{net::TcpSocket, time::Instant};
use tower::service_fn;
use v0_1_0::testing::Fault;

use crate::support::{
    BOTH_WAYS, Build, Endpoint, Fleet, PATIENCE, SECOND, Storage, eventually, logs,
};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Failure {
    Clear(Fault),
    Unreachable,
    Tls,
    /// A gateway answers in Clear's place, with this status and a page of HTML.
    Page(StatusCode),
}

impl Failure {
    /// The status of a failure that holds back the whole fleet. After any other, a replica that did
    /// not meet it may ask at once.
    fn shared_status(self) -> Option<StatusCode> {
        match self {
            Self::Clear(Fault::OverQuota(_)) => Some(StatusCode::TOO_MANY_REQUESTS),
            Self::Clear(Fault::ServerError) => Some(StatusCode::INTERNAL_SERVER_ERROR),
            _ => None,
        }
    }
}

#[derive(Clone, Copy, Debug)]
struct Case {
    failure: Failure,
    writer: Build,
    reader: Build,
    /// Whether the record has a token when the request fails.
    has_token: bool,
}

pub async fn each_opens_the_others_failed_record(storage: &Storage) {
    let failures = [
        Failure::Clear(Fault::SecretMissing),
        Failure::Clear(Fault::SecretRejected),
        Failure::Clear(Fault::IpNotAllowed),
        Failure::Clear(Fault::OverQuota(None)),
        Failure::Clear(Fault::OverQuota(Some(SECOND * 2))),
        Failure::Clear(Fault::ServerError),
        Failure::Clear(Fault::Stall(PATIENCE)),
        Failure::Clear(Fault::LostReply),
        Failure::Unreachable,
        Failure::Tls,
        Failure::Page(StatusCode::OK),
        Failure::Page(StatusCode::FOUND),
        Failure::Page(StatusCode::FORBIDDEN),
        Failure::Page(StatusCode::BAD_GATEWAY),
    ];
    let mut runs = Vec::new();
    for (index, failure) in (0..).zip(failures) {
        for (writer, reader) in BOTH_WAYS {
            for has_token in [false, true] {
                // Real stores run on the real clock, so the cases sit out their back-offs together.
                // They start apart, or a slow disk could not sync their writes in time.
                runs.push(async move {
                    tokio::time::sleep(SECOND / 2 * index).await;
                    run(Case { failure, writer, reader, has_token }, storage).await;
                });
            }
        }
    }
    join_all(runs).await;
}

async fn run(case: Case, storage: &Storage) {
    let mut fleet = Fleet::start(storage).await;
    // It holds a port but does not listen, so connections are refused.
    let closed = TcpSocket::new_v4().unwrap();
    closed.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let pages = Arc::new(AtomicU64::new(0));
    let mut gateway = None;
    match case.failure {
        Failure::Clear(_) => {}
        Failure::Unreachable => {
            fleet.token_origin = format!("http://{}", closed.local_addr().unwrap());
        }
        // The fake speaks plain HTTP, so the handshake fails.
        Failure::Tls => fleet.token_origin = fleet.clear.url().replace("http:", "https:"),
        Failure::Page(status) => gateway = Some(page(status, pages.clone())),
    }
    let assert_count_is_kept = async || {
        for build in [case.reader, case.writer] {
            let counted = fleet.replica(build).stored().await.quota_used;
            logs::assert_no_warning("damaged");
            let sent = fleet.token_requests() + pages.load(Relaxed);
            assert_eq!(counted, sent, "as {build:?} reads {case:?}");
        }
    };

    let mut old_token = None;
    if case.has_token {
        old_token = Some(fleet.replica(case.writer).token().await.unwrap());
    }
    if let Failure::Clear(fault) = case.failure {
        fleet.clear.set_fault(Some(fault));
    }
    let before_failure = Instant::now();
    // The writer is dropped, or it would put a lost count back from its memory.
    let result = fleet.replica_with(case.writer, gateway).rotate().await;
    assert!(result.is_err(), "{case:?}");
    fleet.clear.set_fault(None);
    assert_count_is_kept().await;

    let (reader, requests) = (fleet.replica(case.reader), fleet.token_requests());
    if let Some(token) = &old_token {
        assert_eq!(&reader.token().await.unwrap(), token, "{case:?}");
        assert_eq!(fleet.token_requests(), requests, "{case:?}");
    }
    if let Some(status) = case.failure.shared_status() {
        assert_eq!(reader.stored().await.error_status, Some(status), "{case:?}");
        let asked = reader.rotate().await.is_ok() || fleet.token_requests() > requests;
        // No back-off is shorter, but a loaded machine may have let that much pass.
        assert!(!asked || before_failure.elapsed() >= SECOND, "no back-off: {case:?}");
    }
    if case.failure == Failure::Clear(Fault::OverQuota(None)) {
        // This back-off lasts 15 minutes.
        assert_eq!(fleet.token_requests(), requests, "{case:?}");
        return assert_count_is_kept().await;
    }

    println!("waiting for the reader to ask in {case:?}");
    eventually(async || {
        // A rotation could overtake the first token, which a reader fetches by itself.
        let ask =
            async || if case.has_token { reader.rotate().await } else { reader.token().await };
        fleet.token_requests() > requests || ask().await.is_ok()
    })
    .await;
    let token = reader.settled_token().await.unwrap();
    drop(reader);
    assert_eq!(fleet.clear.token().as_ref(), Some(&token), "{case:?}");
    assert_eq!(fleet.replica(case.writer).token().await.unwrap(), token, "{case:?}");
    assert_eq!(fleet.token_requests(), requests + 1, "{case:?}");
    assert_count_is_kept().await;
}

fn page(status: StatusCode, served: Arc<AtomicU64>) -> Endpoint {
    Endpoint::new(service_fn(move |_| {
        served.fetch_add(1, Relaxed);
        let response = Response::builder().status(status).header("content-type", "text/html");
        ready(response.body("<html>Sign in to this network</html>".into()).map_err(Into::into))
    }))
}
