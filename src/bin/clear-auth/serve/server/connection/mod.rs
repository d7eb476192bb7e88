//! Serves one client's connection: TLS, HTTP/1, and the limits on a client that is slow or silent.
//!
//! hyper reads requests from the [`socket`], and a [`Handler`] answers them. It gets each request's body
//! as an [`upload`]. Meanwhile a timer checks the connection's [`activity`] against the time limits.

mod activity;
mod exchange;
mod outgoing;
mod socket;
mod spelling;
mod upload;

use std::{
    convert::Infallible,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use http::{HeaderValue, Request, Response, StatusCode, Version, header::CONNECTION};
use http_body::Body;
use http_body_util::Either;
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::TcpStream,
    time::{self, sleep, timeout},
};
use tokio_rustls::TlsAcceptor;

use self::{
    activity::{Activity, Cutoff, Phase},
    outgoing::Outgoing,
    socket::Socket,
};
pub use self::{
    exchange::{Exchange, Handler},
    upload::Upload,
};
use crate::serve::{observe::access::Entry, reply::Content};

/// The request line and the headers together.
const MAX_HEAD: usize = 32 * 1024;
/// What hyper may hold of a body in each direction.
const MAX_BUFFER: usize = 128 * 1024;
/// For a request's head, or a TLS handshake.
const HEAD_LIMIT: Duration = Duration::from_secs(10);
/// How long a connection past `--max-connections` may stay open, to be told so.
const OVERFLOW_LIMIT: Duration = Duration::from_secs(2);
/// A closing connection that stays silent for this long has nothing more on its way.
const LINGER: Duration = Duration::from_secs(2);
/// How often the time limits and a request to stop are looked at, and the request under way is polled.
pub const TICK: Duration = Duration::from_millis(500);

const SLOW_HEAD: &[u8] =
    b"HTTP/1.1 408 Request Timeout\r\nconnection: close\r\ncontent-length: 0\r\n\r\n";

pub struct Connection<H> {
    pub gateway: Arc<H>,
    /// As text, which every request's log line needs.
    pub peer: String,
    pub over_limit: bool,
    pub client_timeout: Duration,
    pub draining: Arc<AtomicBool>,
}

impl<H: Handler> Connection<H> {
    pub async fn serve(self, stream: TcpStream, tls: Option<TlsAcceptor>) {
        let socket = &Socket::new(stream);
        let serving = async {
            let Some(tls) = tls else { return self.speak_http(socket, socket, false).await };
            // Boxed, so that a plain connection does not pay for the size of a TLS one.
            Box::pin(async {
                match timeout(self.head_limit(), tls.accept(socket)).await {
                    Ok(Ok(stream)) => self.speak_http(stream, socket, true).await,
                    // A health check that only opens the port.
                    Ok(Err(error)) if error.kind() == std::io::ErrorKind::UnexpectedEof => {}
                    Ok(Err(error)) => self.refused(None, format!("TLS failed: {error}")),
                    Err(_) => self.refused(None, "the TLS handshake was too slow"),
                }
            })
            .await;
        };
        if self.over_limit {
            let _ = timeout(OVERFLOW_LIMIT, serving).await;
        } else {
            serving.await;
        }
    }

    /// Logs a refusal that came before there was a whole request.
    pub fn refused(&self, status: Option<StatusCode>, cause: impl Into<String>) {
        let access = self.gateway.access_log().clone();
        Entry::without_request(access, self.peer.as_str().into()).refused(status, cause.into());
    }

    /// `stream` is `socket` itself, or TLS over it.
    async fn speak_http(
        &self,
        mut stream: impl AsyncRead + AsyncWrite + Unpin,
        socket: &Socket,
        is_tls: bool,
    ) {
        let activity = &socket.activity;
        activity.enter(Phase::ReadingHead { since: Instant::now() });
        let client_may_be_sending = match self.serve_requests(&mut stream, socket, is_tls).await {
            Ok(Ok(())) => activity.body_unread(),
            Ok(Err(error)) if error.is_parse() => {
                let status = match error.is_parse_too_large() {
                    true => StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
                    false => StatusCode::BAD_REQUEST,
                };
                self.refused(Some(status), error.to_string());
                true
            }
            Err(Cutoff::SlowHead) => {
                self.refused(Some(StatusCode::REQUEST_TIMEOUT), "the request's head was too slow");
                let _ = timeout(LINGER, stream.write_all(SLOW_HEAD)).await;
                true
            }
            Err(Cutoff::StoppedReading) => {
                tracing::info!(peer = %self.peer, "closed a connection whose client stopped reading");
                false
            }
            // An answer may have been torn, and lingering would end the connection as if it were not.
            Ok(Err(_)) | Err(Cutoff::Idle | Cutoff::HungUp) => false,
        };
        if client_may_be_sending {
            let limit = if activity.body_unread() { self.client_timeout } else { LINGER };
            let _ = timeout(limit, linger(stream)).await;
        }
    }

    /// Serves requests until the connection ends, or the gateway gives up on its client.
    async fn serve_requests(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin,
        socket: &Socket,
        is_tls: bool,
    ) -> Result<hyper::Result<()>, Cutoff> {
        let (peer, activity) = (Arc::from(self.peer.as_str()), &socket.activity);
        let service = service_fn(|request| self.respond(request, &peer, socket, is_tls));
        let mut http = http1::Builder::new();
        http.header_read_timeout(None).max_header_size(MAX_HEAD).max_buf_size(MAX_BUFFER);
        // A client may shut its sending side and still wait for its answer.
        http.half_close(true).preserve_header_case(true);
        // For the usual small answer, a copy and a plain send cost less than a vectored write.
        http.writev(false);
        let mut http = pin!(http.serve_connection(TokioIo::new(stream), service));
        let mut tick = pin!(sleep(TICK));
        loop {
            tokio::select! {
                biased;
                result = &mut http => return Ok(result),
                () = &mut tick => tick.as_mut().reset(time::Instant::now() + TICK),
            }
            if let Some(cutoff) = activity.overdue(self.head_limit(), self.client_timeout) {
                return Err(cutoff);
            }
            let may_be_gone = activity.is_awaiting_answer() && socket.is_read_closed();
            if may_be_gone && (is_tls || socket.probe().is_err()) {
                return Err(Cutoff::HungUp);
            }
            if self.draining.load(Relaxed) {
                http.as_mut().graceful_shutdown();
            }
        }
    }

    /// Not an `async fn`, because that would store the large request twice in its future: once as the
    /// argument, and once as the local variable.
    fn respond(
        &self,
        request: Request<Incoming>,
        peer: &Arc<str>,
        socket: &Socket,
        is_tls: bool,
    ) -> impl Future<Output = Result<Response<Outgoing>, Infallible>> {
        let (activity, version) = (&socket.activity, request.version());
        activity.enter(Phase::AwaitingAnswer);
        activity.set_body_unread(!request.body().is_end_stream());
        let entry = Entry::new(self.gateway.access_log().clone(), peer.clone(), &request);
        let mut exchange = Exchange { over_limit: self.over_limit, is_tls, entry };
        let mut request = request.map(|body| Upload::new(body, activity, self.client_timeout));
        async move {
            let answer = self.gateway.answer(&mut request, &mut exchange).await;
            let mut response = exchange.entry.answered(answer);
            self.finish_head(&mut response, version, socket);
            Ok(response.map(|body| Outgoing::new(body, exchange.entry, activity.clone())))
        }
    }

    /// Sets the case of the header names in the gateway's own answers, and decides whether the connection
    /// closes after this answer.
    fn finish_head(&self, response: &mut Response<Content>, version: Version, socket: &Socket) {
        if let Either::Right(_) = response.body() {
            *response.extensions_mut() = spelling::USUAL.clone();
        }
        // HTTP/1.0 has no chunks, so closing is what ends this body. Only a reset can then tell the
        // client that the body was cut short.
        let ends_by_closing =
            version == Version::HTTP_10 && response.body().size_hint().exact().is_none();
        if ends_by_closing {
            socket.set_reset_on_close(true);
            // hyper would otherwise promise to keep the connection, if the client asked for that.
            *response.version_mut() = Version::HTTP_10;
        } else if self.over_limit || socket.activity.body_unread() || self.draining.load(Relaxed) {
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
    }

    fn head_limit(&self) -> Duration {
        HEAD_LIMIT.min(self.client_timeout)
    }
}

/// Discards what the client is still sending. Closing on unread bytes would reset the connection,
/// and a client that reads only once it has sent everything would never see its answer.
async fn linger(mut stream: impl AsyncRead + AsyncWrite + Unpin) {
    let _ = stream.shutdown().await;
    let mut discarded = vec![0; MAX_BUFFER];
    while let Ok(Ok(1..)) = timeout(LINGER, stream.read(&mut discarded)).await {}
}
