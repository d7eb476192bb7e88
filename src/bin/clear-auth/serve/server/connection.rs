//! Serves one client's connection: TLS, HTTP/1, and the limits on a client that is slow or silent.

use std::{
    io,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use futures_util::TryFutureExt;
use http::{HeaderValue, StatusCode, Version, header::CONNECTION};
use http_body::Body as _;
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    time::{Instant, MissedTickBehavior, interval_at, timeout},
};
use tokio_rustls::TlsAcceptor;
use tower::{BoxError, ServiceExt};

use super::{
    activity::{Cutoff, Limits, Phase},
    outgoing::Outgoing,
    small_reads::SmallReads,
    socket::Socket,
    upload::Upload,
};
use crate::serve::{
    message::{Body, Peer, Response, Stack},
    observe::AccessLog,
};

/// The most that a request's head may take. It is also what hyper may buffer of a body.
const MAX_BUFFER: usize = 32 * 1024;
/// The most that rustls may hold unsent, which is one record.
const TLS_BUFFER: usize = 16 * 1024;
/// For a request's head, or a TLS handshake.
const HEAD_LIMIT: Duration = Duration::from_secs(10);
/// A closing connection that stays silent for this long has nothing more on its way.
const LINGER: Duration = Duration::from_secs(2);
/// How often a connection checks its time limits, and whether its client is still there.
const CHECK_INTERVAL: Duration = Duration::from_millis(500);

/// What the connections of one listener have in common.
pub struct Server {
    pub stack: Stack,
    pub access_log: Arc<AccessLog>,
    pub client_timeout: Duration,
    /// Set at the first signal. Each answer then closes its connection, so that a program has moved on
    /// by the time the gateway exits, and is not cut off in the middle of a request.
    pub is_stopping: Arc<AtomicBool>,
    /// Set once the port has closed.
    pub is_draining: AtomicBool,
}

pub(super) struct Connection {
    pub server: Arc<Server>,
    pub socket: Socket,
    pub peer: Peer,
}

impl Connection {
    pub async fn serve(self, tls: Option<TlsAcceptor>) {
        let serving = async {
            match tls {
                // Boxed, so that a plain connection does not pay for the size of a TLS one.
                Some(tls) => Box::pin(self.speak_tls(tls)).await,
                None => self.speak_http(&self.socket).await,
            }
        };
        tokio::select! {
            // An evicted connection must start no call.
            biased;
            () = self.socket.slot.evicted() => {}
            () = serving => {}
        }
    }

    async fn speak_tls(&self, tls: TlsAcceptor) {
        let handshake = tls.accept_with(&self.socket, |tls| tls.set_buffer_limit(Some(TLS_BUFFER)));
        let cause = match timeout(self.head_limit(), handshake).await {
            Ok(Ok(stream)) => return self.speak_http(stream).await,
            // A health check that only opens the port.
            Ok(Err(error)) if error.kind() == io::ErrorKind::UnexpectedEof => return,
            Ok(Err(error)) => format!("TLS failed: {error}"),
            Err(_) => "the TLS handshake was too slow".to_owned(),
        };
        self.server.access_log.early_refusal(&self.peer, None, cause);
    }

    /// `stream` is the socket itself, or TLS over it.
    async fn speak_http(&self, mut stream: impl AsyncRead + AsyncWrite + Unpin) {
        let (activity, log) = (&self.socket.activity, &self.server.access_log);
        activity.enter(Phase::Silent);
        let client_may_be_sending = match self.serve_requests(&mut stream).await {
            Ok(Ok(())) => activity.body_unread(),
            // hyper has answered by itself.
            Ok(Err(error)) if error.is_parse() => {
                let status = match error.is_parse_too_large() {
                    true => StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
                    false => StatusCode::BAD_REQUEST,
                };
                log.early_refusal(&self.peer, Some(status), error.to_string());
                true
            }
            Err(Cutoff::SlowHead) => {
                let cause = "the request's head was too slow".to_owned();
                let id = log.early_refusal(&self.peer, Some(StatusCode::REQUEST_TIMEOUT), cause);
                let answer = format!(
                    "HTTP/1.1 408 Request Timeout\r\nConnection: close\r\nContent-Length: 0\r\n\
                     X-Gateway-Request-Id: {id}\r\n\r\n"
                );
                let _ = timeout(LINGER, stream.write_all(answer.as_bytes())).await;
                true
            }
            Err(Cutoff::StoppedReading) => {
                let peer = &self.peer.address;
                tracing::info!(%peer, "closed a connection whose client stopped reading");
                false
            }
            // An answer may have been torn, and lingering would end the connection as if it were not.
            Ok(Err(_)) | Err(Cutoff::Idle | Cutoff::HungUp) => false,
        };
        if client_may_be_sending {
            let limit = if activity.body_unread() { self.server.client_timeout } else { LINGER };
            let _ = timeout(limit, linger(stream)).await;
        }
    }

    /// Serves requests until the connection ends, or the gateway gives up on its client.
    async fn serve_requests(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin,
    ) -> Result<hyper::Result<()>, Cutoff> {
        let activity = &self.socket.activity;
        let stream = TokioIo::new(SmallReads { inner: stream, activity });
        let mut http = http1::Builder::new();
        http.header_read_timeout(None).max_header_size(MAX_BUFFER).max_buf_size(MAX_BUFFER);
        // A client may shut its sending side and still wait for its answer.
        http.half_close(true);
        // Some programs look for `Content-Type` exactly as servers usually write it.
        http.preserve_header_case(true).title_case_headers(true);
        let service = service_fn(|request| self.respond(request));
        let mut http = pin!(http.serve_connection(stream, service));
        let mut checks = interval_at(Instant::now() + CHECK_INTERVAL, CHECK_INTERVAL);
        checks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                biased;
                result = &mut http => return Ok(result),
                _ = checks.tick() => {}
            }
            let limits = Limits {
                head: self.head_limit(),
                stall: self.server.client_timeout,
                is_draining: self.server.is_draining.load(Relaxed),
            };
            if let Some(cutoff) = activity.overdue(&limits) {
                return Err(cutoff);
            }
            if self.socket.has_hung_up(self.peer.is_tls) {
                return Err(Cutoff::HungUp);
            }
        }
    }

    fn respond(
        &self,
        request: http::Request<Incoming>,
    ) -> impl Future<Output = Result<http::Response<Outgoing>, BoxError>> {
        let (activity, version) = (&self.socket.activity, request.version());
        activity.enter(Phase::AwaitingAnswer);
        activity.set_body_unread(!request.body().is_end_stream());
        let stall_limit = self.server.client_timeout;
        let mut request =
            request.map(|body| Body::new(Upload::new(body, activity.clone(), stall_limit)));
        request.extensions_mut().insert(self.peer.clone());
        request.extensions_mut().insert(self.socket.slot.clone());
        self.server.stack.clone().oneshot(request).map_ok(move |mut response| {
            self.decide_on_closing(&mut response, version);
            response.map(|body| Outgoing::new(body, activity.clone()))
        })
    }

    fn decide_on_closing(&self, response: &mut Response, version: Version) {
        // HTTP/1.0 has no chunks, so closing is what ends this body. Only a reset can then tell the
        // client that the body was cut short.
        let ends_by_closing =
            version == Version::HTTP_10 && response.body().size_hint().exact().is_none();
        if ends_by_closing {
            self.socket.set_reset_on_close(true);
            // hyper would otherwise promise to keep the connection, if the client asked for that.
            *response.version_mut() = Version::HTTP_10;
        } else if self.socket.activity.body_unread() || self.server.is_stopping.load(Relaxed) {
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
    }

    fn head_limit(&self) -> Duration {
        HEAD_LIMIT.min(self.server.client_timeout)
    }
}

/// Discards what the client is still sending. Closing on unread bytes would reset the connection,
/// and a client that reads only once it has sent everything would never see its answer.
async fn linger(mut stream: impl AsyncRead + AsyncWrite + Unpin) {
    let _ = stream.shutdown().await;
    let mut discarded = vec![0; MAX_BUFFER];
    while let Ok(Ok(1..)) = timeout(LINGER, stream.read(&mut discarded)).await {}
}
