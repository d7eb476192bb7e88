//! Turns a Redis URL's TLS options, which are redis-py's, into the stores' common [`Tls`] set-up.

use std::{
    io::{
        self,
        ErrorKind::{BrokenPipe, ConnectionReset},
    },
    net::IpAddr,
    sync::Arc,
};

use tokio_rustls::TlsConnector;
use tower::BoxError;

use super::options::Options;
use crate::{
    net::tls::Roots,
    store::remote::{
        Host, Stream,
        tls::{Check, NAME_THE_HOST, Tls},
    },
};

#[derive(Clone)]
pub(super) struct RedisTls {
    pub common: Tls,
    /// The names of the URL's hosts.
    url_hosts: Vec<String>,
}

impl RedisTls {
    pub fn new(options: &Options, roots: Roots, hosts: &[Host]) -> Result<Self, String> {
        let check = match options.check_hostname {
            _ if options.accepts_any_certificate => {
                tracing::warn!(
                    "the Redis URL has ssl_cert_reqs=none, so anyone on the network can pose as the \
                     server and read its password; if you can, give its CA in ssl_ca_certs instead"
                );
                Check::Nothing
            }
            Some(false) => Check::Issuer,
            None => Check::NameUnlessPinned,
            Some(true) => Check::Name,
        };
        let mut common = Tls::new(check, roots);
        if let Some(path) = &options.ca_file {
            common.trust_file("ssl_ca_certs", path)?;
        }
        match (&options.certificate_file, &options.key_file) {
            (None, None) => {}
            (None, Some(_)) => return Err("has an `ssl_keyfile` but no `ssl_certfile`".into()),
            // One file may hold both.
            (Some(certificate), key) => common.identify(
                ("ssl_certfile", certificate),
                ("ssl_keyfile", key.as_ref().unwrap_or(certificate)),
            )?,
        }
        Ok(Self { common, url_hosts: hosts.iter().map(|host| host.name.clone()).collect() })
    }

    pub async fn handshake(&self, host: &Host, stream: Stream) -> Result<Stream, BoxError> {
        // Clusters and Sentinels name servers by IP address, which certificates seldom hold. A server
        // that we found that way may instead show a certificate for the URL's first host.
        let alias = self.url_hosts.first().filter(|_| !self.url_hosts.contains(&host.name));
        let names = Vec::from_iter([&host.name].into_iter().chain(alias).map(String::as_str));
        let connector = TlsConnector::from(Arc::new(self.common.client_config(&names).await?));
        // An address cannot be sent as SNI, and a proxy in front of the servers may need a name.
        let name = alias.filter(|_| host.name.parse::<IpAddr>().is_ok()).unwrap_or(&host.name);
        match connector.connect(name.clone().try_into()?, stream).await {
            Ok(stream) => Ok(Box::new(stream)),
            Err(error) => Err(self.explain(&error).into()),
        }
    }

    /// Redis asks for a client certificate by default. Under TLS 1.3 it judges that certificate only
    /// after our side of the handshake has ended, so all that we see may be a closed connection.
    pub fn client_certificate_advice(&self) -> &'static str {
        if self.common.has_identity() {
            "check that it trusts the CA of the client certificate in `ssl_certfile`"
        } else {
            "if it wants a client certificate, as Redis does by default, \
             give one in `ssl_certfile` and `ssl_keyfile`"
        }
    }

    fn explain(&self, error: &io::Error) -> String {
        let failure = error.to_string();
        let has = |text| failure.contains(text);
        let advice = if has("UnknownIssuer") || has("CaUsedAsEndEntity") || has("CertVersion") {
            "give its CA, or its own certificate if that is self-signed, \
             in CLEAR_CA_FILE or `ssl_ca_certs`"
        } else if has("not valid for name") || has("NotValidForName") {
            &format!("{NAME_THE_HOST}; or under a private CA add ssl_check_hostname=false")
        } else if has("alert") || matches!(error.kind(), BrokenPipe | ConnectionReset) {
            self.client_certificate_advice()
        } else {
            return format!("TLS failed: {failure}");
        };
        format!("TLS failed: {failure}; {advice}")
    }
}
