//! A ready HTTPS client with the layer on it.
//!
//! A call passes through three steps. [`Client`] adds the default headers and starts the time
//! limit. The layer adds the token, and retries once on 401. [`Sender`] sends each try, over a
//! connection from the [`ConnectionPool`].

mod body;
mod builder;
mod connection;
mod fetch;
mod limit;
mod pool;
mod sender;
mod stream;
mod url;

use std::{
    fmt, mem,
    pin::pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use futures_util::future::BoxFuture;
use http::{HeaderMap, HeaderName, HeaderValue, Request, Response, Version, header::USER_AGENT};
use http_body::Body;
use tower::{BoxError, Service};

pub use self::{
    body::ResponseBody, builder::ClientBuilder, fetch::ClientError, pool::ConnectionPool,
};
use self::{limit::TimeLimit, sender::Sender, url::Host};
use crate::{
    layer::{ClearAuth, Streaming},
    manager::TokenManager,
    net::Connector,
};

const AGENT: &str = concat!("clear-auth/", env!("CARGO_PKG_VERSION"));

/// A pooled HTTP/1.1 client with [`ClearAuthLayer::streaming`](crate::ClearAuthLayer::streaming) on
/// it, from [`TokenManager::client`] or [`TokenManager::client_builder`].
///
/// It takes any [`Body`], such as a `String` or a `Full<Bytes>`, and is a Tower service. It follows
/// no redirect and decodes no body. Clones share the pool.
///
/// If a kept connection turns out to be closed, a GET, HEAD or OPTIONS is sent once more on a new
/// one. A request that may change something is sent again only after a 401.
#[derive(Clone)]
pub struct Client {
    // The fields are not wrapped in one `Arc`. With a client for each of many workspaces, following that
    // extra pointer would be a CPU cache miss in every call.
    tokens: TokenManager,
    connector: Connector,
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
    /// An [`Error`](crate::Error) if there is no token, and then nothing was sent. Otherwise a
    /// [`std::io::Error`] that names the host, the cause and any proxy. Its kind is `TimedOut` if a
    /// time limit ran out, and hyper's error is among its sources.
    pub fn send<B>(
        &self,
        request: Request<B>,
    ) -> impl Future<Output = Result<Response<ResponseBody>, BoxError>> + Send + use<B>
    where
        B: Body + Send + 'static,
        B::Error: Into<BoxError>,
    {
        let (client, mut request) = (self.clone(), request);
        async move {
            client.prepare(&mut request)?;
            let limit = client.timeout.map(|it| TimeLimit::start(it, client.host_of(&request)));
            // The layer would check that the extensions name no other manager, but they are about to move
            // into the `Sender`, where it cannot see them.
            let tokens = TokenManager::for_request(request.extensions(), Some(&client.tokens))?;
            let mode = Streaming { limit: client.replay_limit };
            let extensions = mem::take(request.extensions_mut());
            let sender = Sender { client: &client, extensions: &extensions };
            // `Sender` is always ready, so there is no need to call `poll_ready`.
            let response = pin!(ClearAuth::new(sender, Some(tokens), mode).call(request));
            match limit {
                Some(limit) => limit.bound(response).await,
                None => response.await,
            }
        }
    }

    fn prepare<B>(&self, request: &mut Request<B>) -> Result<(), BoxError> {
        // A request that a server passes on may still be marked as HTTP/2, which hyper would refuse.
        if request.version() != Version::HTTP_10 {
            *request.version_mut() = Version::HTTP_11;
        }
        // Default headers may hold a key or name a taxpayer, so another origin does not get them.
        if let Some(defaults) = self.headers.as_ref().filter(|_| self.is_for_clear(request)) {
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

    fn is_for_clear<B>(&self, request: &Request<B>) -> bool {
        request.uri().authority().is_none() || self.tokens.scope().covers_uri(request.uri())
    }

    fn host_of<B>(&self, request: &Request<B>) -> Host {
        Host(request.uri().authority().unwrap_or(self.tokens.scope().base().authority()).clone())
    }
}

/// As `HeaderMap::get`. Among the few headers of a usual message, it is quicker than hashing a long name.
fn find_header<'a>(headers: &'a HeaderMap, name: &HeaderName) -> Option<&'a HeaderValue> {
    headers.iter().find_map(|(other, value)| (other == name).then_some(value))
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
