//! A Clear that misbehaves in the way that the request's path names.

use std::{io, sync::Arc};

use clear_auth::testing::FakeClear;

use crate::support::{
    raw::{Wire, header},
    servers::TOKEN_HEADER,
};

const OK: &str = "HTTP/1.1 200 OK\r\n";
const CHUNKED: &str = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n";

pub async fn serve(mut wire: Wire, clear: Arc<FakeClear>) -> io::Result<()> {
    for earlier_requests in 0.. {
        let head = wire.head().await?;
        let path = head.split([' ', '?']).nth(1).unwrap();
        // These close without reading the body.
        if header(&head, TOKEN_HEADER) != clear.token().as_deref() {
            return wire.answer("401 Unauthorized", "Connection: close\r\n", "dead token").await;
        }
        match path {
            "/too-large" => return wire.answer("413 Too Large", "", "send less").await,
            "/closes-when-idle" if earlier_requests > 0 => break,
            _ if header(&head, "expect").is_some() => {
                wire.write("HTTP/1.1 100 Continue\r\n\r\n").await?
            }
            _ => {}
        }
        let body = wire.body(&head).await?;
        let origin = format!("http://{}", wire.0.get_ref().local_addr()?);
        match path {
            "/redirect" => {
                wire.answer("302 Found", &format!("Location: {origin}/echo?a=%2F\r\n"), "").await?
            }
            "/relative" => wire.answer("303 See Other", "Location: /echo\r\n", "").await?,
            "/reason" => wire.answer("599 Try Tomorrow", "Retry-After: 9\r\n", "busy").await?,
            "/spelling" => {
                let headers = "Content-Type: a/b\r\nX-REQUEST-id: 1\r\nSet-Cookie: a\r\nset-cookie: b\r\nX-Empty:\r\n";
                wire.answer("200 OK", headers, "").await?;
            }
            "/folded" => wire.answer("200 OK", "X-Long: one\r\n  two\r\n", "a").await?,
            "/many-headers" => wire.answer("200 OK", &"X-A: 1\r\n".repeat(300), "a").await?,
            "/long-header" => {
                wire.answer("200 OK", &format!("X-A: {}\r\n", "a".repeat(60_000)), "a").await?
            }
            "/not-ascii" => wire.answer("200 OK", "X-Name: Société\r\n", "a").await?,
            "/not-gzip" => wire.answer("200 OK", "Content-Encoding: gzip\r\n", "a").await?,
            "/twice-the-length" => wire.answer("200 OK", "Content-Length: 1\r\n", "a").await?,
            "/head" => wire.write(format!("{OK}X-A: 1\r\nContent-Length: 70\r\n\r\n")).await?,
            "/no-content" => wire.write("HTTP/1.1 204 No Content\r\n\r\n").await?,
            "/not-modified" => {
                wire.write("HTTP/1.1 304 Not Modified\r\nETag: \"a\"\r\n\r\n").await?
            }
            "/chunked" => {
                wire.write(format!("{CHUNKED}1;x=y\r\na\r\n01\r\nb\r\n0\r\n\r\n")).await?
            }
            "/bare-newlines" => wire.write("HTTP/1.1 200 OK\nContent-Length: 1\n\na").await?,
            "/interim" => {
                wire.write("HTTP/1.1 100 Continue\r\n\r\n").await?;
                wire.answer("200 OK", "", "a").await?;
            }
            "/old" => return wire.write("HTTP/1.0 200 OK\r\n\r\nuntil closed").await,
            "/torn" => return wire.write(format!("{OK}Content-Length: 2\r\n\r\na")).await,
            "/torn-chunks" => return wire.write(format!("{CHUNKED}1\r\na\r\n")).await,
            "/bad-chunk" => return wire.write(format!("{CHUNKED}1\r\na\r\nzz\r\n")).await,
            "/no-answer" => break,
            "/not-http" => return wire.write("hello\r\n\r\n").await,
            _ => wire.answer("200 OK", "", &describe(&head, &body)).await?,
        }
    }
    Ok(())
}

/// The request as it arrived, but for the headers that must differ behind a gateway.
fn describe(head: &str, body: &[u8]) -> String {
    let differs = |line: &str| {
        ["host", "connection", TOKEN_HEADER].iter().any(|name| header(line, name).is_some())
    };
    let mut lines: Vec<_> = head.lines().filter(|line| !differs(line)).collect();
    lines[1..].sort_unstable();
    assert!(body.iter().all(|&byte| byte == b'x'));
    format!("{} and {} bytes", lines.join("|"), body.len())
}
