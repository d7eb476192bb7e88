//! A ready HTTPS client with the layer on it.
//!
//! A call passes through three steps. [`Client`] adds the default headers and starts the time
//! limit. The layer adds the token, and retries once on 401. [`Sender`] sends each try, over a
//! connection from the [`ConnectionPool`].

mod body;
mod builder;
mod checkout;
mod connection;
mod fetch;
mod limit;
mod pool;
mod sender;
mod stream;
mod url;

use std::{
    fmt,
    future::poll_fn,
    pin::pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use futures_util::future::BoxFuture;
use http::{HeaderMap, HeaderValue, Request, Response, header::USER_AGENT};
use http_body::Body;
use tower::{BoxError, Service};

pub use self::{
    body::ResponseBody, builder::ClientBuilder, fetch::ClientError, pool::ConnectionPool,
};
use self::{
    limit::TimeLimit,
    sender::{Sender, connector_of},
    url::Host,
};
use crate::{
    layer::{ClearAuth, Delivery, Streaming},
    manager::TokenManager,
};

const AGENT: &str = concat!("clear-auth/", env!("CARGO_PKG_VERSION"));

/// A pooled HTTP/1.1 client with [`ClearAuthLayer::streaming`](crate::ClearAuthLayer::streaming) on
/// it. [`TokenManager::client`] makes one for a single workspace, and [`ClientBuilder::per_request`]
/// one for many.
///
/// It takes any [`Body`], such as a `String` or a `Full<Bytes>`, and is a Tower service. It follows
/// no redirect and decodes no body. Clones share the pool.
///
/// If a kept connection turns out to be closed, a GET, HEAD or OPTIONS is sent once more on a new
/// one. A request that may change something is sent again only after a 401.
#[derive(Clone)]
pub struct Client {
    /// `None` if each request names its own manager.
    tokens: Option<TokenManager>,
    pool: ConnectionPool,
    replay_limit: usize,
    timeout: Option<Duration>,
    /// The default headers. Each call clones the client, and must not copy a map.
    headers: Option<Arc<HeaderMap>>,
    user_agent: bool,
}

impl Client {
    /// Sends a request. A URI with only a path goes to the base URL's origin.
    ///
    /// # Errors
    ///
    /// An [`Error`](crate::Error) if there is no token. Otherwise a
    /// [`std::io::Error`] that names the host, the cause and any proxy. Its kind is `TimedOut` if a
    /// time limit ran out, and hyper's error is among its sources. A [`Delivery`] in the request's
    /// extensions says whether it may have taken effect.
    pub fn send<B>(
        &self,
        request: Request<B>,
    ) -> impl Future<Output = Result<Response<ResponseBody>, BoxError>> + Send + use<B>
    where
        B: Body + Send + 'static,
        B::Error: Into<BoxError>,
    {
        self.clone().call_once(request)
    }

    async fn call_once<B>(self, mut request: Request<B>) -> Result<Response<ResponseBody>, BoxError>
    where
        B: Body + Send + 'static,
        B::Error: Into<BoxError>,
    {
        let tokens = TokenManager::for_request(request.extensions(), self.tokens.as_ref())?;
        self.add_headers(&mut request, &tokens)?;
        let limit = self.timeout.map(|limit| TimeLimit::start(limit, host_of(&request, &tokens)));
        // The layer would count a try from the moment that it passes it on. The sender knows better,
        // since it sees the time that is spent connecting.
        let delivery = request.extensions_mut().remove::<Delivery>();
        let sender = Sender {
            tokens: &tokens,
            connector: connector_of(&tokens)?,
            pool: &self.pool,
            delivery: delivery.as_ref(),
        };
        let mode = Streaming { limit: self.replay_limit };
        // `Sender` is always ready, so there is no need to call `poll_ready`.
        let mut response = pin!(ClearAuth::new(sender, Some(tokens.clone()), mode).call(request));

        let Some(mut limit) = limit else { return response.await };
        let response = poll_fn(|cx| match response.as_mut().poll(cx) {
            Poll::Pending => limit.poll_elapsed(cx).map(Err),
            ready => ready,
        });
        Ok(response.await?.map(|body| body.within(limit)))
    }

    fn add_headers<B>(
        &self,
        request: &mut Request<B>,
        tokens: &TokenManager,
    ) -> Result<(), BoxError> {
        let is_for_clear =
            || request.uri().authority().is_none() || tokens.scope().covers_uri(request.uri());
        // Default headers may hold a key or name a taxpayer, so another origin does not get them.
        if let Some(defaults) = self.headers.as_ref().filter(|_| is_for_clear()) {
            let headers = request.headers_mut();
            for name in defaults.keys() {
                if !headers.contains_key(name) {
                    for value in defaults.get_all(name) {
                        headers.try_append(name, value.clone())?;
                    }
                }
            }
        }
        if self.user_agent {
            let entry = request.headers_mut().try_entry(USER_AGENT)?;
            entry.or_try_insert(HeaderValue::from_static(AGENT))?;
        }
        Ok(())
    }
}

fn host_of<B>(request: &Request<B>, tokens: &TokenManager) -> Host {
    Host(request.uri().authority().unwrap_or(tokens.scope().base().authority()).clone())
}

impl<B> Service<Request<B>> for Client
where
    B: Body + Send + 'static,
    B::Error: Into<BoxError>,
{
    type Response = Response<ResponseBody>;
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<Self::Response, BoxError>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        Box::pin(self.send(request))
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").finish_non_exhaustive()
    }
}
