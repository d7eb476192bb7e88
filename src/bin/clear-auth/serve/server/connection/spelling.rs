//! The usual spelling of header names, for the gateway's own answers.
//!
//! Some programs look for `Content-Type` exactly as servers usually write it, while hyper writes
//! names in lower case. Its `title_case_headers` would also change the names that it adds to Clear's
//! answers. The only other way to choose a spelling is a private extension that hyper attaches to a
//! message it has parsed, so this module has it parse a sample once.

use std::{
    convert::Infallible,
    future::pending,
    sync::{LazyLock, OnceLock},
};

use futures_util::FutureExt;
use http::{Extensions, Request, Response};
use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use tokio::io;

const SAMPLE: &[u8] = b"GET / HTTP/1.1\r\nAllow:\r\nCache-Control:\r\nContent-Length: 0\r\n\
    Content-Type:\r\nDate:\r\nRetry-After:\r\nX-Gateway-Request-Sent:\r\n\r\n";

/// The extensions that give a response the spellings in the sample.
pub(super) static USUAL: LazyLock<Extensions> = LazyLock::new(|| {
    let parsed = OnceLock::new();
    let keep = service_fn(|request: Request<_>| {
        let _ = parsed.set(request.extensions().clone());
        pending::<Result<Response<String>, Infallible>>()
    });
    let sample = TokioIo::new(io::join(SAMPLE, io::sink()));
    let mut server = http1::Builder::new();
    server.header_read_timeout(None).preserve_header_case(true);
    let _ = server.serve_connection(sample, keep).now_or_never();
    parsed.into_inner().unwrap_or_default()
});
