//! Serves one connection, within the limits on its client.

mod activity;
mod download;
mod exchange;

use std::{
    convert::Infallible,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use http::{HeaderValue, Request, Response, StatusCode, header::CONNECTION};
use http_body::Body;
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::TcpStream,
    time::{Instant, sleep, timeout},
};
use tokio_rustls::TlsAcceptor;

pub use self::{
    activity::{Activity, Busy},
    exchange::{Exchange, Handler},
};
use self::{
    activity::{Overdue, Watched},
    download::Download,
};
use super::access::Entry;

/// The request line and the headers together.
const MAX_HEAD: usize = 32 * 1024;
/// What hyper may hold of a body in each direction.
const MAX_BUFFER: usize = 128 * 1024;
/// For a request's head, or a TLS handshake.
const HEAD_LIMIT: Duration = Duration::from_secs(10);
/// For all of a connection that is over the limit.
const OVERFLOW_LIMIT: Duration = Duration::from_secs(2);
/// A closing connection that stays silent for this long has nothing more on its way.
const LINGER: Duration = Duration::from_secs(2);
/// How often the time limits and a request to stop are looked at.
const TICK: Duration = Duration::from_millis(500);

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
        let _ = stream.set_nodelay(true);
        let serving = async {
            let Some(tls) = tls else { return self.speak_http(stream).await };
            // Boxed, so that a plain connection does not pay for the size of a TLS one.
            Box::pin(async {
                match timeout(self.head_limit(), tls.accept(stream)).await {
                    Ok(Ok(stream)) => self.speak_http(stream).await,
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

    async fn speak_http(&self, stream: impl AsyncRead + AsyncWrite + Unpin) {
        let activity = Activity::new();
        let mut watched = Watched { stream, activity: activity.clone() };
        let client_may_be_sending = match self.exchange(&mut watched, &activity).await {
            Ok(Err(error)) if error.is_parse() => {
                let status = match error.is_parse_too_large() {
                    true => StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
                    false => StatusCode::BAD_REQUEST,
                };
                self.refused(Some(status), error.to_string());
                true
            }
            Ok(_) => activity.body_unread(),
            Err(Overdue::Head) => {
                self.refused(Some(StatusCode::REQUEST_TIMEOUT), "the request's head was too slow");
                let _ = timeout(LINGER, watched.write_all(SLOW_HEAD)).await;
                true
            }
            Err(Overdue::Reading) => {
                tracing::info!(peer = %self.peer, "closed a connection whose client stopped reading");
                false
            }
            Err(Overdue::Idle) => false,
        };
        if client_may_be_sending {
            let limit = if activity.body_unread() { self.client_timeout } else { LINGER };
            let _ = timeout(limit, linger(watched.stream)).await;
        }
    }

    /// Serves requests until the connection ends, or its client is overdue.
    async fn exchange(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin,
        activity: &Activity,
    ) -> Result<hyper::Result<()>, Overdue> {
        let peer = Arc::from(self.peer.as_str());
        let service = service_fn(|request| self.respond(request, &peer, activity));
        let mut http = http1::Builder::new();
        http.header_read_timeout(None).max_header_size(MAX_HEAD).max_buf_size(MAX_BUFFER);
        // For the usual small answer, a copy and a plain send cost less than a vectored write.
        http.writev(false);
        let mut http = pin!(http.serve_connection(TokioIo::new(stream), service));
        let mut tick = pin!(sleep(TICK));
        loop {
            tokio::select! {
                biased;
                result = &mut http => return Ok(result),
                () = &mut tick => tick.as_mut().reset(Instant::now() + TICK),
            }
            if let Some(overdue) = activity.overdue(self.head_limit(), self.client_timeout) {
                return Err(overdue);
            }
            if self.draining.load(Relaxed) {
                http.as_mut().graceful_shutdown();
            }
        }
    }

    async fn respond(
        &self,
        request: Request<Incoming>,
        peer: &Arc<str>,
        activity: &Activity,
    ) -> Result<Response<Download>, Infallible> {
        let busy = activity.busy();
        activity.set_body_unread(!request.body().is_end_stream());
        let entry = Entry::new(self.gateway.access_log().clone(), peer.clone(), &request);
        let mut exchange = Exchange { over_limit: self.over_limit, activity, entry };
        let answer = self.gateway.answer(request, &mut exchange).await;
        let mut response = exchange.entry.answered(answer);
        if self.over_limit || activity.body_unread() || self.draining.load(Relaxed) {
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
        Ok(response.map(|body| Download::new(body, busy)))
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
