//! Whatever a client gets from Clear directly with a live token, it gets through the gateway.
//!
//! curl, Python and Node each make the same exchanges with a misbehaving [`upstream`], once directly
//! and once through the gateway. Only where the direct call fails may the results differ.

mod upstream;

use serde::{Deserialize, Serialize};

use crate::{
    harness::{Fleet, KEY, program, run},
    support::{raw, servers::TOKEN_HEADER},
};

const MIB: usize = 1 << 20;
/// The answer must not pass for whole.
const BROKEN: &str = "broken";

#[derive(Debug, Serialize)]
struct Case {
    method: &'static str,
    path: &'static str,
    headers: &'static [(&'static str, &'static str)],
    /// Of the request's body.
    size: usize,
    /// The status that a client must get through the gateway.
    expected: &'static str,
}

#[derive(Debug, Deserialize, PartialEq)]
struct Reply {
    status: String,
    headers: Vec<String>,
    body: String,
}

fn cases() -> Vec<Case> {
    let with =
        |method, path, headers, size, expected| Case { method, path, headers, size, expected };
    let get = |path, expected| with("GET", path, &[], 0, expected);
    let chunked = &[("Transfer-Encoding", "chunked")];
    vec![
        // First, because the gateway's token is dead by then and this must be sent twice.
        with("POST", "/echo", &[("Expect", "")], 4 * MIB, "200"),
        with("POST", "/too-large", &[("Expect", "")], 4 * MIB, "413"),
        with("PUT", "/echo", &[("Expect", "100-continue")], 2000, "200"),
        with("PUT", "/echo", chunked, 100_000, "200"),
        with("GET", "/echo", chunked, 10, "200"),
        with("GET", "/echo", &[], 10, "200"),
        with("DELETE", "/echo", &[], 10, "200"),
        with("POST", "/echo", &[("Content-Length", "0")], 0, "200"),
        with("PROPFIND", "/echo", &[("Content-Length", "0")], 0, "200"),
        with("OPTIONS", "/echo", &[("Max-Forwards", "0")], 0, "200"),
        with(
            "GET",
            "/echo",
            &[("GSTIN", "1"), ("x-Mixed_case", "a,  b"), ("Range", "bytes=1-")],
            0,
            "200",
        ),
        with("HEAD", "/head", &[], 0, "200"),
        with("POST", "/redirect", &[], 10, "200"),
        with("POST", "/relative", &[], 10, "200"),
        get("/echo//a%2Fb;c?d={e}|[f]^&&g=%zz", "200"),
        get("/closes-when-idle", "200"),
        get("/reason", "599"),
        get("/spelling", "200"),
        get("/folded", "200"),
        get("/many-headers", "200"),
        get("/long-header", "200"),
        get("/not-ascii", "200"),
        get("/not-gzip", "200"),
        get("/twice-the-length", "200"),
        get("/no-content", "204"),
        get("/not-modified", "304"),
        get("/chunked", "200"),
        get("/bare-newlines", "200"),
        get("/interim", "200"),
        get("/old", "200"),
        get("/torn", BROKEN),
        get("/torn-chunks", BROKEN),
        get("/bad-chunk", BROKEN),
        get("/no-answer", "502"),
        get("/not-http", "502"),
    ]
}

async fn curl(fleet: &Fleet, base: &str, token: &str, case: &Case) -> Option<Reply> {
    let (head, body) = (fleet.file("head", ""), fleet.file("body", ""));
    let mut curl = program("curl");
    curl.args(["-sgL", "--path-as-is", "-m60", "-D"]).arg(&head).arg("-o").arg(&body);
    curl.arg(format!("-H{TOKEN_HEADER}: {token}")).arg(format!("{base}{}", case.path));
    curl.args(case.headers.iter().map(|(name, value)| format!("-H{name}: {value}")));
    if case.size > 0 {
        let upload = fleet.file("upload", "x".repeat(case.size));
        curl.arg("--data-binary").arg(format!("@{}", upload.display()));
    }
    match case.method {
        "HEAD" => curl.arg("-I"),
        // With -X, a redirect would keep the method.
        "POST" if case.size > 0 => &mut curl,
        method => curl.args(["-X", method]),
    };
    if run(&mut curl).await.code != 0 {
        return None;
    }
    let [head, body] = [head, body].map(crate::harness::read);
    let head = head.replace('\r', "").replace("\n ", " ");
    let mut lines = head.trim_end().rsplit("\n\n").next()?.lines();
    let status = lines.next()?.split_once(' ')?.1.to_owned();
    let body = if case.method == "HEAD" { String::new() } else { body };
    Some(Reply { status, headers: lines.map(Into::into).collect(), body })
}

async fn results(client: &str, fleet: &Fleet, base: &str, token: &str) -> Vec<Option<Reply>> {
    let (mut results, mut cases) = (Vec::new(), cases());
    if client == "curl" {
        for case in &cases {
            results.push(curl(fleet, base, token, case).await);
        }
    } else {
        // An empty `Expect` is how curl is told to send none.
        cases
            .iter_mut()
            .filter(|case| case.headers == [("Expect", "")])
            .for_each(|case| case.headers = &[]);
        let file = if client == "node" { "client.mjs" } else { "client.py" };
        let script = format!("{}/tests/command/differential/{file}", env!("CARGO_MANIFEST_DIR"));
        let cases = serde_json::to_string(&cases).unwrap();
        let ran = run(program(client).args([&script, base, token, &cases])).await;
        results = serde_json::from_str(&ran.stdout).expect(&ran.stderr);
    }
    results.iter_mut().flatten().for_each(|reply| keep_end_to_end(&mut reply.headers));
    results
}

/// Leaves out what docs/gateway/forwarding.md lists: the framing, added headers, folding, and order.
fn keep_end_to_end(headers: &mut Vec<String>) {
    let per_hop =
        ["connection", "content-length", "date", "transfer-encoding", "x-gateway-request-id"];
    headers.retain(|line| per_hop.iter().all(|name| raw::header(line, name).is_none()));
    for line in &mut *headers {
        *line = line.split_whitespace().collect::<Vec<_>>().join(" ");
    }
    headers.sort_by_key(|line| line.to_lowercase().split(':').next().map(String::from));
}

async fn compare(client: &str) {
    let mut fleet = Fleet::start().await;
    let clear = fleet.clear.clone();
    fleet.base_url = raw::scripted(move |wire| upstream::serve(wire, clear.clone())).await;
    let gateway = fleet.gateway("").await;
    assert_eq!(gateway.get("/echo", KEY).await.status(), 200);
    let direct = results(client, &fleet, &fleet.base_url, &fleet.clear.token().unwrap()).await;
    fleet.clear.revoke();
    let through = results(client, &fleet, &gateway.url, KEY).await;

    assert_eq!((direct.len(), through.len()), (cases().len(), cases().len()));
    for ((case, direct), through) in cases().iter().zip(direct).zip(through) {
        if direct.is_some() {
            assert_eq!(through, direct, "{client}: {case:?}");
        }
        let is_beyond_python = client == "python3" && case.path == "/many-headers";
        let expected = if is_beyond_python { BROKEN } else { case.expected };
        let status = through.as_ref().map_or(BROKEN, |reply| &reply.status[..3]);
        assert_eq!(status, expected, "{client}: {case:?}: {through:?}");
    }
    assert_eq!(fleet.token_requests(), 2);
}

#[tokio::test]
async fn with_curl() {
    compare("curl").await;
}

#[tokio::test]
async fn with_python() {
    compare("python3").await;
}

#[tokio::test]
async fn with_node() {
    compare("node").await;
}
