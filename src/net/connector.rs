//! Opens connections for the built-in transport and the ready client: TCP, then any proxy's tunnel,
//! then TLS. Without the `rustls` features there is only TCP.

use std::{
    io,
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
    crate::util::{intern::Interner, sync::lock},
    hyper_rustls::{HttpsConnector, MaybeHttpsStream},
    rustls::crypto::CryptoProvider,
    std::sync::{Arc, Mutex},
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

/// The most that may wait unsent in a socket. The kernel would otherwise take megabytes at once, and
/// an upload to a slow server would seem to stand still for minutes while they drain.
#[cfg(any(target_os = "android", target_os = "linux"))]
const UNSENT_LIMIT: u32 = 128 * 1024;

/// The most that rustls may hold unsent: one record. Its default is four, for every stalled upload.
#[cfg(feature = "rustls-no-provider")]
const TLS_BUFFER: usize = 16 * 1024;

/// The connectors in use. Managers with equal settings share one, which saves memory and lets a
/// `ConnectionPool` tell that their connections are interchangeable.
#[cfg(feature = "rustls-no-provider")]
static IN_USE: Mutex<Interner<Settings>> = Mutex::new(Interner::new());

#[derive(Clone)]
pub(crate) struct Connector(#[cfg(feature = "rustls-no-provider")] Arc<Settings>);

#[cfg(feature = "rustls-no-provider")]
struct Settings {
    tls: tls::Config,
    proxies: Proxies,
    /// Whether the app had installed a rustls provider of its own when `tls` was made.
    app_provider: bool,
}

async fn connect_tcp(destination: Uri) -> Result<TokioIo<TcpStream>, BoxError> {
    let mut tcp = HttpConnector::new();
    tcp.enforce_http(cfg!(not(feature = "rustls-no-provider")));
    tcp.set_nodelay(true);
    tcp.set_keepalive(Some(KEEP_ALIVE));
    tcp.set_keepalive_interval(Some(KEEP_ALIVE));
    tcp.set_keepalive_retries(Some(KEEP_ALIVE_PROBES));
    // Shared out among a host's addresses, so that one dead address leaves time for the next.
    tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
    let stream = tcp.oneshot(destination).await?;
    #[cfg(any(target_os = "android", target_os = "linux"))]
    let _ = socket2::SockRef::from(stream.inner()).set_tcp_notsent_lowat(UNSENT_LIMIT);
    Ok(stream)
}

async fn within_connect_timeout(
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
        let app_provider = CryptoProvider::get_default().is_some();
        let mut in_use = lock(&IN_USE);
        let equal = in_use.find(|other| {
            other.tls.roots == *roots
                && other.proxies == proxies
                && other.app_provider == app_provider
        });
        if let Some(settings) = equal {
            return Ok(Self(settings));
        }
        let tls = tls::Config::new(roots.clone())?;
        Ok(Self(in_use.insert(Settings { tls, proxies, app_provider })))
    }

    /// Whether both trust the same roots and use the same proxy.
    pub fn is_same(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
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
        let connected = within_connect_timeout(self.open(destination, proxy.as_ref())).await;
        match (connected, proxy) {
            (Err(error), Some(proxy)) => Err(describe(proxy, error).into()),
            (connected, _) => connected,
        }
    }

    async fn open(&self, destination: Uri, proxy: Option<&Proxy>) -> Result<Stream, BoxError> {
        let tls = self.0.tls.current().await?;
        let stream = match proxy {
            Some(proxy) => {
                let to_proxy = HttpsConnector::from((tower::service_fn(connect_tcp), tls.clone()));
                let stream = to_proxy.oneshot(proxy.uri().clone()).await;
                let stream = stream.map_err(|error| self.0.tls.explain(error))?;
                tunnel::open(stream, &destination, proxy.credentials()).await?
            }
            None => MaybeHttpsStream::Http(connect_tcp(destination.clone()).await?),
        };
        // hyper-rustls only secures a stream that it gets from a connector, so this one poses as such.
        let mut stream = Some(stream);
        let opened = tower::service_fn(|_| std::future::ready(stream.take().ok_or("no stream")));
        let secured = HttpsConnector::from((opened, tls)).call(destination);
        let mut stream = secured.await.map_err(|error| self.0.tls.explain(error))?;
        if let MaybeHttpsStream::Https(secured) = &mut stream {
            secured.inner_mut().get_mut().1.set_buffer_limit(Some(TLS_BUFFER));
        }
        Ok(stream)
    }
}

#[cfg(not(feature = "rustls-no-provider"))]
impl Connector {
    pub fn new() -> Result<Self, Error> {
        Ok(Self())
    }

    pub fn is_same(&self, _: &Self) -> bool {
        true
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
        within_connect_timeout(connect_tcp(destination)).await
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
