//! Whatever one program does, and whatever Clear does to one workspace, the others are served.

use std::{cell::Cell, io, sync::Arc};

use clear_auth::testing::Fault;
use fastrand::Rng;
use futures_util::stream::{self, FuturesUnordered, StreamExt};
use tokio::{
    io::{AsyncWriteExt, BufReader},
    net::TcpStream,
    sync::Semaphore,
};

use crate::{
    harness::{Group, SECRET_HEADER, Server, TOKEN_PATH, eventually},
    support::{
        HOUR,
        raw::{Wire, header, scripted},
        servers::TOKEN_HEADER,
    },
};

const LIMIT: usize = 64;
/// More connections than the limit and the gateway's room for newcomers together.
const FLOOD: usize = 256;
const OFFENDER: &str = "the-erp-key-for-pune";
/// Another program of the offender's company.
const COLLEAGUE: &str = "the-audit-key-for-pune";
const MIB: usize = 1024 * 1024;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Trouble {
    ClearHangs,
    TokenEndpointHangs,
    StalledUploads,
    UnreadAnswers,
    LeakedConnections,
    SilentConnections,
    SlowHeads,
    NoKey,
    WrongKey,
    Scrapes,
}

use Trouble::*;

/// These hold calls open, so the offender must end up being refused.
const WITH_CALLS: [Trouble; 4] = [ClearHangs, TokenEndpointHangs, StalledUploads, UnreadAnswers];
const WITHOUT_CALLS: [Trouble; 6] =
    [LeakedConnections, SilentConnections, SlowHeads, NoKey, WrongKey, Scrapes];

impl Trouble {
    /// What each of the offender's connections sends.
    fn request(self) -> String {
        match self {
            ClearHangs => get("/hang", OFFENDER),
            TokenEndpointHangs => get(TOKEN_PATH, OFFENDER).replace(TOKEN_HEADER, SECRET_HEADER),
            StalledUploads => post("/hang", OFFENDER, MIB) + "{",
            UnreadAnswers => get("/endless", OFFENDER),
            LeakedConnections => get("/quick", OFFENDER),
            SilentConnections => String::new(),
            SlowHeads => get("/quick", OFFENDER).trim_end().to_owned(),
            NoKey => "GET /quick HTTP/1.1\r\n\r\n".to_owned(),
            WrongKey => post("/quick", "a-key-that-opens-nothing", MIB),
            Scrapes => get("/-/metrics", "").repeat(3),
        }
    }
}

fn get(path: &str, key: &str) -> String {
    format!("GET {path} HTTP/1.1\r\n{TOKEN_HEADER}: {key}\r\n\r\n")
}

fn post(path: &str, key: &str, length: usize) -> String {
    format!("POST {path} HTTP/1.1\r\n{TOKEN_HEADER}: {key}\r\ncontent-length: {length}\r\n\r\n")
}

/// A gateway for three companies. pune's calls go to a Clear whose paths say how it behaves.
struct Site {
    group: Group,
    gateway: Server,
    /// Gains a permit for each whole request that Clear leaves unanswered.
    hanging: Arc<Semaphore>,
}

impl Site {
    async fn start(flags: &str) -> Self {
        rlimit::increase_nofile_limit(u64::MAX).unwrap();
        let hanging = Arc::new(Semaphore::new(0));
        let counted = hanging.clone();
        let api = scripted(move |wire| answer_by_path(wire, counted.clone())).await;
        let group = Group::start(&["delhi", "pune", "riyadh"]).await;
        group.file("pune.audit", COLLEAGUE);
        let pune = format!(
            "[workspaces.pune]\nbase_url = '{api}'\ntoken_url = '{}{TOKEN_PATH}'\n\
             client_secret_file = 'pune.secret'\nkey_files = {{ erp = 'pune.erp', audit = 'pune.audit' }}\n",
            group["pune"].url(),
        );
        group.configure(&(group.section("delhi") + &group.section("riyadh") + &pune));
        Self { gateway: group.gateway(flags).await, group, hanging }
    }

    async fn connect(&self) -> Wire {
        Wire(BufReader::new(self.gateway.connect().await.unwrap()))
    }

    /// Gives the connections, which stay open and unread for as long as they are kept.
    async fn flood(&self, trouble: Trouble) -> Vec<TcpStream> {
        let mut connections = Vec::new();
        for _ in 0..FLOOD {
            let mut wire = self.connect().await;
            // The gateway is free to close any of these.
            let _ = wire.write(trouble.request()).await;
            if trouble == LeakedConnections {
                let _ = wire.head().await;
            }
            connections.push(wire.0.into_inner());
        }
        connections
    }

    async fn expect_offender_refused(&self) {
        // A few, since its share grows a little whenever another's call ends.
        let calls = (0..8).map(|_| async {
            let mut wire = self.connect().await;
            wire.write(ClearHangs.request()).await.unwrap();
            (wire.head().await.unwrap(), wire)
        });
        let (head, mut wire) = FuturesUnordered::from_iter(calls).next().await.unwrap();
        assert!(
            head.starts_with("HTTP/1.1 503") && header(&head, "retry-after").is_some(),
            "{head}"
        );
        assert!(
            String::from_utf8(wire.body(&head).await.unwrap()).unwrap().contains("GATEWAY-BUSY")
        );
    }

    async fn logs_offender(&self, event: &str) {
        let names_offender =
            |line: &str| [event, "pune", "erp"].iter().all(|part| line.contains(part));
        eventually(async || self.gateway.log().lines().any(names_offender)).await;
    }
}

async fn answer_by_path(mut wire: Wire, hanging: Arc<Semaphore>) -> io::Result<()> {
    loop {
        let head = wire.head().await?;
        wire.body(&head).await?;
        if head.contains(" /hang ") {
            hanging.add_permits(1);
            wire.until_closed().await;
        } else if head.contains(" /endless ") {
            wire.write("HTTP/1.1 200 OK\r\nContent-Length: 1000000000000\r\n\r\n").await?;
            loop {
                wire.write([b' '; 16 * 1024]).await?;
            }
        } else {
            wire.answer("200 OK", "", "{}").await?;
        }
    }
}

async fn must_be_served(wire: &mut Wire, key: &str, connection: &str) {
    let calling = async {
        wire.write(get("/whose", key)).await?;
        let head = wire.head().await?;
        wire.body(&head).await.map(|_| head)
    };
    let head = calling.await.unwrap_or_else(|error| format!("{error}"));
    assert!(head.starts_with("HTTP/1.1 200"), "on a {connection} connection: {head}");
}

async fn check(troubles: &[Trouble], victim: &str) {
    let site = Site::start(&format!("--max-connections {LIMIT}")).await;
    if troubles.contains(&TokenEndpointHangs) {
        site.group["pune"].set_fault(Some(Fault::Stall(HOUR)));
    }
    let mut kept = site.connect().await;
    must_be_served(&mut kept, victim, "kept").await;

    let is_flooded = Cell::new(false);
    let offending = async {
        let mut connections = Vec::new();
        for &trouble in troubles {
            connections.extend(site.flood(trouble).await);
        }
        if troubles.iter().any(|trouble| WITH_CALLS.contains(trouble)) {
            site.logs_offender("its share").await;
            site.expect_offender_refused().await;
        } else if troubles.contains(&LeakedConnections) {
            site.logs_offender("closed an idle connection").await;
        }
        is_flooded.set(true);
        connections
    };
    let calling = async {
        let mut calls_once_flooded = 0;
        while calls_once_flooded < 5 {
            calls_once_flooded += usize::from(is_flooded.get());
            must_be_served(&mut kept, victim, "kept").await;
            must_be_served(&mut site.connect().await, victim, "new").await;
        }
    };
    tokio::join!(offending, calling);
}

#[tokio::test]
async fn no_mix_of_troubles_fails_a_call_of_another_company_or_program() {
    let all = [&WITH_CALLS[..], &WITHOUT_CALLS].concat();
    for seed in 0..2 * all.len() {
        // Each trouble comes first against each victim, and the seed adds others.
        let (mut rng, is_colleague) = (Rng::with_seed(seed as u64), seed >= all.len());
        let mut troubles = vec![all[seed % all.len()]];
        troubles.extend((0..rng.usize(..3)).map(|_| all[rng.usize(..all.len())]));
        // Without a token, the offender's own company has no calls to serve or to leak.
        let has_token = !troubles.contains(&TokenEndpointHangs);
        troubles.retain(|&trouble| has_token || trouble != LeakedConnections);
        let victim = if is_colleague && has_token { COLLEAGUE.into() } else { Group::key("delhi") };
        println!("seed {seed}: {troubles:?} against {victim}");
        check(&troubles, &victim).await;
    }
}

#[tokio::test]
async fn a_lone_busy_workspace_may_use_over_three_quarters_of_the_gateway() {
    let site = Site::start(&format!("--max-connections {LIMIT}")).await;
    let _connections = site.flood(ClearHangs).await;
    eventually(async || site.hanging.available_permits() > LIMIT * 3 / 4).await;
    site.expect_offender_refused().await;
}

#[tokio::test]
async fn uploads_that_wait_for_one_company_cost_no_other_its_retry() {
    let site = Site::start("").await;
    let mut uploads = Vec::new();
    // More than all the memory for retries. The small ones take whatever the large ones leave.
    for length in [[8 * MIB; 18], [MIB / 4; 18], [MIB / 64; 18]].concat() {
        let mut upload = site.gateway.send(post("/hang", OFFENDER, length)).await;
        upload.write_all(&vec![b' '; length]).await.unwrap();
        site.hanging.acquire().await.unwrap().forget();
        uploads.push(upload);
    }
    site.logs_offender("memory for retries").await;

    let invoice = "x".repeat(MIB);
    let chunked = reqwest::Body::wrap_stream(stream::iter([io::Result::Ok(invoice.clone())]));
    for (name, body) in [("delhi", invoice.clone().into()), ("riyadh", chunked)] {
        assert_eq!(site.gateway.whose(&Group::key(name)).await, name);
        site.group[name].revoke();
        let call = site.gateway.request("PUT", "/echo").header(TOKEN_HEADER, Group::key(name));
        let answer = call.body(body).send().await.unwrap();
        assert_eq!((answer.status().as_u16(), site.group[name].counts().refused), (200, 1));
        assert!(answer.text().await.unwrap() == invoice);
    }
}
