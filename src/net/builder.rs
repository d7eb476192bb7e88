//! Builds the built-in transport with a proxy or trusted roots that are given in code.

use std::fmt;

use super::{Connector, Transport, proxy::Proxies, tls::Roots};
use crate::error::Error;

/// Sets the proxy and the trusted roots of a [`Transport`].
///
/// # Example
///
/// ```no_run
/// use clear_auth::Transport;
///
/// let transport = Transport::builder()
///     .proxy("http://user:password@proxy.internal:3128")
///     .root_certificate(std::fs::read("company-ca.pem")?)
///     .build()?;
/// # Ok::<(), tower::BoxError>(())
/// ```
#[derive(Clone, Default)]
#[must_use]
pub struct TransportBuilder {
    certificates: Vec<Vec<u8>>,
    proxy: Option<String>,
}

impl Transport {
    /// Starts building a built-in transport with its own proxy or roots.
    pub fn builder() -> TransportBuilder {
        TransportBuilder::default()
    }
}

impl TransportBuilder {
    /// Trusts a PEM bundle or a DER certificate, as well as the system's roots.
    pub fn root_certificate(mut self, certificate: impl Into<Vec<u8>>) -> Self {
        self.certificates.push(certificate.into());
        self
    }

    /// Tunnels all https through this proxy, whatever `HTTPS_PROXY` and `NO_PROXY` say.
    pub fn proxy(mut self, url: impl Into<String>) -> Self {
        self.proxy = Some(url.into());
        self
    }

    /// Connects directly, whatever `HTTPS_PROXY` says.
    pub fn no_proxy(self) -> Self {
        self.proxy("")
    }

    /// Builds the transport. It sends nothing and needs no runtime.
    ///
    /// # Errors
    ///
    /// [`ErrorKind::Config`](crate::ErrorKind::Config) if a certificate is unusable. An unusable
    /// proxy URL is reported by the manager that would go through it.
    pub fn build(self) -> Result<Transport, Error> {
        let mut roots = Roots::default();
        for certificate in &self.certificates {
            roots.add("the root certificate", certificate)?;
        }
        let proxies = match &self.proxy {
            Some(url) => Proxies::new("the proxy URL", url, ""),
            None => Proxies::from_env(),
        };
        Connector::with(&roots, proxies).map(Transport::over)
    }
}

impl fmt::Debug for TransportBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TransportBuilder").finish_non_exhaustive()
    }
}
