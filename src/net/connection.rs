//! The connection for one token request.
//!
//! Connecting and sending are separate steps, so that the worker can connect before it takes the
//! fleet's lease. A replica that cannot reach Clear would otherwise hold the lease until its
//! connection timed out, and keep all the other replicas waiting.

use std::{
    future::ready,
    sync::{Arc, Mutex},
};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::{Request, Response, Uri};
use http_body::Body;
use http_body_util::Empty;
use hyper_util::{client::legacy, rt::TokioExecutor};
use tokio::sync::OwnedSemaphorePermit;
use tower::{BoxError, Service, ServiceExt, service_fn};

use super::Connector;
use crate::util::{
    body::{AnyBody, erase},
    sync::lock,
};

type Reply = Result<Response<AnyBody>, BoxError>;

/// Any HTTP client behind one type.
pub(super) type Sender = Arc<dyn Fn(Request<()>) -> BoxFuture<'static, Reply> + Send + Sync>;

pub(crate) struct Connection {
    pub(super) sender: Sender,
    pub(super) _permit: OwnedSemaphorePermit,
}

impl Connection {
    pub async fn send(&mut self, request: Request<()>) -> Reply {
        (self.sender)(request).await
    }
}

/// Always opens a new connection. A kept one can die unnoticed, and a token request that is lost on it
/// cannot be sent again, yet counts against the quota.
pub(super) async fn open(connector: Connector, url: &Uri) -> Result<Sender, BoxError> {
    let stream = Arc::new(Mutex::new(Some(connector.oneshot(url.clone()).await?)));
    let once = service_fn(move |_: Uri| {
        ready(lock(&stream).take().ok_or("the connection was already used"))
    });
    let client = legacy::Client::builder(TokioExecutor::new())
        .pool_max_idle_per_host(0)
        .retry_canceled_requests(false)
        .build::<_, Empty<Bytes>>(once);
    Ok(sender(client))
}

pub(super) fn sender<S, ReqBody, ResBody>(service: S) -> Sender
where
    S: Service<Request<ReqBody>, Response = Response<ResBody>> + Clone + Send + Sync + 'static,
    S::Error: Into<BoxError>,
    S::Future: Send,
    ReqBody: Default + Send + 'static,
    ResBody: Body + Send + 'static,
    ResBody::Error: Into<BoxError>,
{
    Arc::new(move |request: Request<()>| {
        let reply = service.clone().oneshot(request.map(|()| ReqBody::default()));
        Box::pin(async move { Ok(reply.await.map_err(Into::into)?.map(erase)) })
    })
}
