//! One HTTP/1.1 connection of the ready client, driven by a task of its own.

use std::{pin::pin, time::Duration};

use futures_util::future::select;
use http::{Request, Response, Uri};
use hyper::{
    body::Incoming,
    client::conn::{TrySendError, http1},
};
use hyper_util::rt::TokioIo;
use tokio::{
    sync::oneshot,
    time::{Instant, sleep},
};
use tower::{BoxError, ServiceExt};

use super::stream::Stream;
use crate::{layer::replay::ReplayBody, net::Connector};

/// hyper's default of 100 is less than curl and Node accept.
const MAX_HEADERS: usize = 1000;
/// How long an upload may go on after its connection is dropped. A server that has answered early may
/// never read the rest.
const LINGER: Duration = Duration::from_secs(60);

/// Gives the request back if none of it was written.
pub(super) type SendError = TrySendError<Request<ReplayBody>>;

/// Dropping this gives an exchange that is under way [`LINGER`] to finish, and then closes the socket.
pub(super) struct Connection {
    sender: http1::SendRequest<ReplayBody>,
    abort: oneshot::Sender<()>,
    pub opened_at: Instant,
}

impl Connection {
    pub async fn open(connector: Connector, origin: Uri) -> Result<Self, BoxError> {
        let stream = Stream::new(TokioIo::new(connector.oneshot(origin).await?));
        let (sender, driver) = http1::Builder::new()
            // Queues a body's frames. Otherwise hyper copies them into a buffer that never shrinks.
            .writev(true)
            // Lets a proxy pass a response on with its header names spelt as they came.
            .preserve_header_case(true)
            // RFC 9112 asks a recipient to repair these (5.1 and 5.2), and other clients do.
            .allow_spaces_after_header_name_in_responses(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .ignore_invalid_headers_in_responses(true)
            .max_headers(MAX_HEADERS)
            .handshake(TokioIo::new(stream))
            .await?;
        let (abort, aborted) = oneshot::channel();
        tokio::spawn(async move {
            let given_up = async {
                if aborted.await.is_err() {
                    sleep(LINGER).await;
                }
            };
            // The driver's errors reach the request or the body that they concern.
            select(pin!(given_up), pin!(driver.with_upgrades())).await;
        });
        Ok(Self { sender, abort, opened_at: Instant::now() })
    }

    pub fn send(
        &mut self,
        request: Request<ReplayBody>,
    ) -> impl Future<Output = Result<Response<Incoming>, SendError>> + use<> {
        self.sender.try_send_request(request)
    }

    /// Whether the last exchange is over in both directions, and the connection is still open.
    pub fn is_ready(&self) -> bool {
        self.sender.is_ready()
    }

    pub fn is_closed(&self) -> bool {
        self.sender.is_closed()
    }

    /// Closes the socket at once, even if an upload is stuck in it.
    pub fn abort(self) {
        let _ = self.abort.send(());
    }
}
