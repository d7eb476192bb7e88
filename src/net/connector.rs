//! Opens connections for the built-in clients.

use std::{
    task::{Context, Poll},
    time::Duration,
};

use futures_util::{TryFutureExt, future::BoxFuture};
use http::Uri;
use hyper_util::client::legacy::connect::HttpConnector;
use tower::{BoxError, Service, ServiceExt};

#[cfg(feature = "rustls")]
use super::{
    proxy::{Proxies, ProxyConnector},
    tls::Roots,
};
use crate::{error::Error, util::untrusted};

/// Shorter than a token request's limit, so that a connection which never opens is known as such
/// and costs no quota.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(7);

#[cfg(feature = "rustls")]
type Stack = hyper_rustls::HttpsConnector<ProxyConnector>;
#[cfg(not(feature = "rustls"))]
type Stack = HttpConnector;

#[derive(Clone)]
pub(crate) struct Connector {
    stack: Stack,
    #[cfg(feature = "rustls")]
    proxies: std::sync::Arc<Proxies>,
}

fn tcp() -> HttpConnector {
    let mut tcp = HttpConnector::new();
    tcp.set_nodelay(true);
    // Shared out among a host's addresses, so that one dead address leaves time for the next.
    tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
    tcp
}

#[cfg(feature = "rustls")]
impl Connector {
    pub fn new() -> Result<Self, Error> {
        Self::trusting(&Roots::default())
    }

    pub fn trusting(roots: &Roots) -> Result<Self, Error> {
        Self::with(roots, Proxies::from_env())
    }

    pub(super) fn with(roots: &Roots, proxies: Proxies) -> Result<Self, Error> {
        let mut tcp = tcp();
        tcp.enforce_http(false);
        let tls = roots.client_config()?;
        let proxies = std::sync::Arc::new(proxies);
        let to_host = ProxyConnector { tcp, tls: tls.clone(), proxies: proxies.clone() };
        let stack = Stack::from((to_host, tls));
        Ok(Self { stack, proxies })
    }

    /// Fails if no connection to `url` could ever be made.
    pub(super) fn check(&self, url: &Uri) -> Result<(), Error> {
        self.proxies.route(url).map(drop)
    }
}

#[cfg(not(feature = "rustls"))]
impl Connector {
    pub fn new() -> Result<Self, Error> {
        Ok(Self { stack: tcp() })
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
}

impl Service<Uri> for Connector {
    type Response = <Stack as Service<Uri>>::Response;
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<Self::Response, BoxError>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, destination: Uri) -> Self::Future {
        let connecting = self.stack.clone().oneshot(destination).err_into();
        Box::pin(untrusted::bounded(CONNECT_TIMEOUT, connecting))
    }
}
