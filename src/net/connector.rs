//! Opens connections for the built-in clients: TCP, then any proxy's tunnel, then TLS.

use std::{
    io,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use futures_util::future::BoxFuture;
use http::Uri;
use hyper_util::{client::legacy::connect::HttpConnector, rt::TokioIo};
use tokio::net::TcpStream;
use tower::{BoxError, Service, ServiceExt};
#[cfg(feature = "rustls-no-provider")]
use {
    super::{
        describe,
        proxy::{Proxies, Proxy},
        tls::{self, Roots},
        tunnel,
    },
    hyper_rustls::{HttpsConnector, MaybeHttpsStream},
};

use crate::{error::Error, util::untrusted};

/// Shorter than a token request's limit, so that a connection which never opens is known as such
/// and costs no quota.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(7);

/// Probes start after this much silence and repeat as often, so that a NAT keeps the connection of a
/// slow call, and a dead peer is noticed within a minute.
const KEEP_ALIVE: Duration = Duration::from_secs(15);
const KEEP_ALIVE_PROBES: u32 = 3;

/// The outer TLS is the destination's, and the inner one a proxy's.
#[cfg(feature = "rustls-no-provider")]
type Stream = MaybeHttpsStream<MaybeHttpsStream<TokioIo<TcpStream>>>;
#[cfg(not(feature = "rustls-no-provider"))]
type Stream = TokioIo<TcpStream>;

/// Behind one `Arc`, because hyper-util clones it for every request.
#[derive(Clone)]
pub(crate) struct Connector(Arc<Settings>);

struct Settings {
    tcp: HttpConnector,
    #[cfg(feature = "rustls-no-provider")]
    tls: Arc<rustls::ClientConfig>,
    #[cfg(feature = "rustls-no-provider")]
    roots: Roots,
    #[cfg(feature = "rustls-no-provider")]
    proxies: Proxies,
}

fn tcp() -> HttpConnector {
    let mut tcp = HttpConnector::new();
    tcp.enforce_http(cfg!(not(feature = "rustls-no-provider")));
    tcp.set_nodelay(true);
    tcp.set_keepalive(Some(KEEP_ALIVE));
    tcp.set_keepalive_interval(Some(KEEP_ALIVE));
    tcp.set_keepalive_retries(Some(KEEP_ALIVE_PROBES));
    // Shared out among a host's addresses, so that one dead address leaves time for the next.
    tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
    tcp
}

async fn in_time(
    connecting: impl Future<Output = Result<Stream, BoxError>>,
) -> Result<Stream, BoxError> {
    // The app's own rustls provider runs in here, and may panic.
    let connecting = untrusted::bounded(Duration::MAX, connecting);
    tokio::time::timeout(CONNECT_TIMEOUT, connecting).await.map_err(|_| {
        io::Error::new(io::ErrorKind::TimedOut, format!("no answer within {CONNECT_TIMEOUT:?}"))
    })?
}

#[cfg(feature = "rustls-no-provider")]
impl Connector {
    pub fn new() -> Result<Self, Error> {
        Self::trusting(&Roots::default())
    }

    pub fn trusting(roots: &Roots) -> Result<Self, Error> {
        Self::with(roots, Proxies::from_env())
    }

    pub(super) fn with(roots: &Roots, proxies: Proxies) -> Result<Self, Error> {
        let (tls, roots) = (roots.client_config()?, roots.clone());
        Ok(Self(Arc::new(Settings { tcp: tcp(), tls, roots, proxies })))
    }

    /// Fails if no connection to `url` could ever be made.
    pub(super) fn check(&self, url: &Uri) -> Result<(), Error> {
        self.0.proxies.route(url).map(drop)
    }

    /// Names the proxy that serves `url`, after a space. Empty if there is none.
    pub fn via(&self, url: &Uri) -> String {
        let proxy = self.0.proxies.route(url).ok().flatten();
        proxy.map(|proxy| format!(" {proxy}")).unwrap_or_default()
    }

    async fn connect(self, destination: Uri) -> Result<Stream, BoxError> {
        let proxy = self.0.proxies.route(&destination)?;
        let connected = in_time(self.open(destination, proxy.as_ref())).await;
        match (connected, proxy) {
            (Err(error), Some(proxy)) => Err(describe(proxy, error).into()),
            (connected, _) => connected,
        }
    }

    async fn open(&self, destination: Uri, proxy: Option<&Proxy>) -> Result<Stream, BoxError> {
        let Settings { tcp, tls, roots, .. } = &*self.0;
        let stream = match proxy {
            Some(proxy) => {
                let to_proxy = HttpsConnector::from((tcp.clone(), tls.clone()));
                let stream = to_proxy.oneshot(proxy.uri().clone()).await;
                let stream = stream.map_err(|error| tls::explain(roots, error))?;
                tunnel::open(stream, &destination, proxy.credentials()).await?
            }
            None => MaybeHttpsStream::Http(tcp.clone().oneshot(destination.clone()).await?),
        };
        // hyper-rustls wants to open the stream itself.
        let mut stream = Some(stream);
        let opened = tower::service_fn(|_| std::future::ready(stream.take().ok_or("no stream")));
        let secured = HttpsConnector::from((opened, tls.clone())).call(destination);
        secured.await.map_err(|error| tls::explain(roots, error))
    }
}

#[cfg(not(feature = "rustls-no-provider"))]
impl Connector {
    pub fn new() -> Result<Self, Error> {
        Ok(Self(Arc::new(Settings { tcp: tcp() })))
    }

    /// Fails if no connection to `url` could ever be made.
    pub(super) fn check(&self, url: &Uri) -> Result<(), Error> {
        match url.scheme_str() {
            Some("http") => Ok(()),
            _ => Err(Error::config(
                "an https token URL",
                "needs clear-auth's `rustls` feature, or a `Transport` of your own",
            )),
        }
    }

    pub fn via(&self, _: &Uri) -> String {
        String::new()
    }

    async fn connect(self, destination: Uri) -> Result<Stream, BoxError> {
        in_time(async { Ok(self.0.tcp.clone().oneshot(destination).await?) }).await
    }
}

impl Service<Uri> for Connector {
    type Response = Stream;
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<Stream, BoxError>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, destination: Uri) -> Self::Future {
        Box::pin(self.clone().connect(destination))
    }
}
