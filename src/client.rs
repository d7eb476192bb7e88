//! A ready HTTPS client with the layer on it.

use std::{
    fmt,
    pin::Pin,
    task::{Context, Poll},
};

use bytes::Bytes;
use futures_util::{TryFutureExt, future::BoxFuture};
use http::{Request, Response};
use http_body::{Body, Frame, SizeHint};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper_util::{
    client::legacy,
    rt::{TokioExecutor, TokioTimer},
};
use tower::{BoxError, Layer, Service, ServiceExt};

use crate::{
    error::Error,
    layer::{ClearAuth, ClearAuthLayer, Streaming},
    manager::TokenManager,
    net::Connector,
    replay::ReplayBody,
};

/// A pooled HTTP/1.1 client with [`ClearAuthLayer::streaming`] on it, from [`TokenManager::client`].
///
/// It takes any [`Body`], such as a `String` or a `Full<Bytes>`, and is a Tower service. It follows
/// no redirect and sets no time limit on a response. Clones share the pool.
#[derive(Clone)]
pub struct Client(ClearAuth<legacy::Client<Connector, ReplayBody>, Streaming>);

/// The body of a response to a [`Client`].
pub struct ResponseBody(Incoming);

impl TokenManager {
    /// A client that carries this manager's token, through the same proxy and under the same roots
    /// as its token requests. Make one and clone it.
    ///
    /// # Errors
    ///
    /// [`ErrorKind::Config`](crate::ErrorKind::Config) if the manager has a
    /// [`Transport`](crate::Transport) of your own, whose proxy and roots cannot be known.
    ///
    /// # Example
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), tower::BoxError> {
    /// # let clear = clear_auth::testing::FakeClear::start().await?;
    /// # let tokens = clear_auth::TokenManager::builder(clear.url(), clear.secret()).build()?;
    /// let client = tokens.client()?;
    /// let request = http::Request::get("/integration/v1/config/get").body(String::new())?;
    /// let json = client.send(request).await?.into_body().bytes().await?;
    /// # assert!(json.starts_with(b"{"));
    /// # Ok(()) }
    /// ```
    pub fn client(&self) -> Result<Client, Error> {
        let connector = self.config().endpoint.transport.connector().ok_or_else(|| {
            let advice = "needs the built-in transport; put `ClearAuthLayer` on your own client";
            Error::config("the ready client", advice)
        })?;
        let hyper = legacy::Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .build(connector.clone());
        Ok(Client(ClearAuthLayer::new(self.clone()).streaming().layer(hyper)))
    }
}

impl Client {
    /// Sends a request. A URI with only a path goes to the base URL's origin.
    ///
    /// # Errors
    ///
    /// An [`Error`] if there is no token, or else whatever went wrong on the connection.
    pub fn send<B>(
        &self,
        request: Request<B>,
    ) -> impl Future<Output = Result<Response<ResponseBody>, BoxError>> + Send + use<B>
    where
        B: Body + Send + 'static,
        B::Error: Into<BoxError>,
    {
        self.clone().oneshot(request)
    }
}

impl<B> Service<Request<B>> for Client
where
    B: Body + Send + 'static,
    B::Error: Into<BoxError>,
{
    type Response = Response<ResponseBody>;
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<Self::Response, BoxError>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Service::<Request<B>>::poll_ready(&mut self.0, cx)
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        Box::pin(self.0.call(request).map_ok(|response| response.map(ResponseBody)))
    }
}

impl ResponseBody {
    /// Reads the whole body into memory.
    ///
    /// # Errors
    ///
    /// If the connection breaks first.
    pub async fn bytes(self) -> Result<Bytes, BoxError> {
        Ok(self.collect().await?.to_bytes())
    }
}

impl Body for ResponseBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        Pin::new(&mut self.0).poll_frame(cx).map_err(Into::into)
    }

    fn is_end_stream(&self) -> bool {
        self.0.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.0.size_hint()
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").finish_non_exhaustive()
    }
}

impl fmt::Debug for ResponseBody {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResponseBody").finish_non_exhaustive()
    }
}
