//! Reaches a host directly, or through a CONNECT proxy.

use std::{
    sync::Arc,
    task::{Context, Poll},
};

use futures_util::future::BoxFuture;
use http::Uri;
use hyper_rustls::{HttpsConnector, MaybeHttpsStream};
use hyper_util::{
    client::{
        legacy::connect::{HttpConnector, proxy::Tunnel},
        proxy::matcher::{Intercept, Matcher},
    },
    rt::TokioIo,
};
use rustls::ClientConfig;
use tokio::net::TcpStream;
use tower::{BoxError, Service, ServiceExt};

use crate::{
    error::Error,
    util::{origin::Origin, text},
};

/// Which proxy, if any, serves a host.
pub(super) struct Proxies {
    setting: &'static str,
    matcher: Matcher,
    /// Matches the same hosts whenever a proxy was given at all. hyper-util drops a URL that it
    /// cannot parse, and going direct would then look like a fault in Clear's allow-list.
    wanted: Matcher,
}

impl Proxies {
    pub fn from_env() -> Self {
        let url = first_variable(&["HTTPS_PROXY", "https_proxy", "ALL_PROXY", "all_proxy"]);
        let except = first_variable(&["NO_PROXY", "no_proxy"]).unwrap_or_default();
        let (setting, url) = url.unwrap_or_default();
        Self::new(setting, &url, &except.1)
    }

    /// An empty `url` means no proxy.
    pub fn new(setting: &'static str, url: &str, except: &str) -> Self {
        let url = text::tidy(url);
        // hyper-util applies a lone `*` to names only.
        let except = match text::tidy(except) {
            "*" => "*,0.0.0.0/0,::/0",
            list => list,
        };
        let matcher = |url: &str| Matcher::builder().https(url).no(except).build();
        Self {
            setting,
            matcher: matcher(url),
            wanted: matcher(if url.is_empty() { "" } else { "http://any" }),
        }
    }

    pub fn route(&self, destination: &Uri) -> Result<Option<Intercept>, Error> {
        let usable = |proxy: &Intercept| {
            Origin::of(proxy.uri()).is_some() && !proxy.uri().to_string().contains('@')
        };
        let proxy = self.matcher.intercept(destination).filter(usable);
        if proxy.is_none() && self.wanted.intercept(destination).is_some() {
            return Err(Error::config(
                self.setting,
                "must be an http:// or https:// URL, with any credentials percent-encoded",
            ));
        }
        Ok(proxy)
    }
}

fn first_variable(names: &[&'static str]) -> Option<(&'static str, String)> {
    names.iter().find_map(|&name| {
        let value = std::env::var_os(name)?.to_string_lossy().into_owned();
        (!text::tidy(&value).is_empty()).then_some((name, value))
    })
}

/// Opens the stream that TLS to the destination then runs over.
#[derive(Clone)]
pub(crate) struct ProxyConnector {
    pub tcp: HttpConnector,
    pub tls: Arc<ClientConfig>,
    pub(super) proxies: Arc<Proxies>,
}

impl Service<Uri> for ProxyConnector {
    type Response = MaybeHttpsStream<TokioIo<TcpStream>>;
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<Self::Response, BoxError>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, destination: Uri) -> Self::Future {
        let Self { tcp, tls, proxies } = self.clone();
        Box::pin(async move {
            let Some(proxy) = proxies.route(&destination)? else {
                return Ok(MaybeHttpsStream::Http(tcp.oneshot(destination).await?));
            };
            let mut tunnel = Tunnel::new(proxy.uri().clone(), HttpsConnector::from((tcp, tls)));
            if let Some(credentials) = proxy.basic_auth() {
                tunnel = tunnel.with_auth(credentials.clone());
            }
            Ok(tunnel.oneshot(destination).await?)
        })
    }
}
