//! Turns libpq's TLS options into the stores' common [`Tls`] set-up.
//!
//! | `sslmode` | Accepts |
//! |---|---|
//! | `prefer`, `require` | any certificate; but `require` is `verify-ca` if a root is given |
//! | `verify-ca` | one under a root that the user added, whatever it names; or as `verify-full` |
//! | `verify-full` | one for the host, under a trusted root |
//!
//! As in libpq, a root file is then the only root that is trusted.

use std::path::Path;

use tokio_postgres::{config, tls::MakeTlsConnect};
use tokio_postgres_rustls::MakeRustlsConnect;
use tower::BoxError;

use super::options::{Options, SslMode, Variables};
use crate::{
    error::Error,
    net::tls::Roots,
    store::remote::{
        Stream,
        tls::{Check, Tls},
    },
};

type Connector = <MakeRustlsConnect as MakeTlsConnect<Stream>>::TlsConnect;

#[derive(Clone)]
pub(super) struct PostgresTls {
    mode: SslMode,
    common: Tls,
}

impl PostgresTls {
    pub fn new(
        mode: SslMode,
        roots: Roots,
        options: &Options,
        variables: Variables<'_>,
    ) -> Result<Self, String> {
        let check = match mode {
            SslMode::VerifyFull => Check::Name,
            SslMode::VerifyCa => Check::Issuer,
            _ => Check::Nothing,
        };
        let mut tls = Self { mode, common: Tls::new(check, roots) };
        if mode == SslMode::Disable {
            return Ok(tls);
        }
        // libpq reads these files without being told to, and they make it stricter.
        let in_home = |name| {
            let path = format!("{}/.postgresql/{name}", variables("HOME")?);
            (mode >= SslMode::Require && Path::new(&path).is_file()).then_some(path)
        };
        match (options.get("sslrootcert"), in_home("root.crt")) {
            (Some("system"), _) | (None, None) => {}
            (Some(path), _) => {
                // Not even `CLEAR_CA_FILE`, whose CA may be that of the company's proxy.
                tls.common = Tls::new(check, Roots::default());
                tls.trust_only("sslrootcert", path)?;
            }
            (None, Some(path)) => tls.trust_only("~/.postgresql/root.crt", &path)?,
        }
        if tls.common.check != Check::Nothing && in_home("root.crl").is_some() {
            return Err("would be checked against ~/.postgresql/root.crl by psql, \
                        but revocation lists are not supported"
                .into());
        }
        tls.common.requires_tls13 = match options.get("ssl_min_protocol_version") {
            None => false,
            Some(version) => match version.to_ascii_lowercase().as_str() {
                "tlsv1" | "tlsv1.1" | "tlsv1.2" => false,
                "tlsv1.3" => true,
                _ => return Err(options.error("ssl_min_protocol_version", "is no version of TLS")),
            },
        };
        match (options.get("sslcert"), options.get("sslkey")) {
            _ if options.get("sslcertmode") == Some("disable") => {}
            (None, None) => {}
            (Some(chain), Some(key)) => tls.common.identify(("sslcert", chain), ("sslkey", key))?,
            _ => return Err("needs both `sslcert` and `sslkey`, or neither".into()),
        }
        Ok(tls)
    }

    /// Adds a root that is meant for this server. `CLEAR_CA_FILE` may be meant only for Clear, and so
    /// does not make `require` any stricter.
    pub fn trust(&mut self, setting: &str, certificate: &[u8]) -> Result<(), Error> {
        self.check_issuer_if_required();
        self.common.trust(setting, certificate)
    }

    fn trust_only(&mut self, option: &str, path: &str) -> Result<(), String> {
        self.check_issuer_if_required();
        self.common.trusts_public_roots = false;
        self.common.trust_file(option, path)
    }

    fn check_issuer_if_required(&mut self) {
        if self.mode == SslMode::Require {
            self.common.check = Check::Issuer;
        }
    }

    /// How the driver is to ask for TLS, if at all.
    pub fn negotiation(&self) -> Option<config::SslMode> {
        match self.mode {
            SslMode::Disable => None,
            SslMode::Prefer => Some(config::SslMode::Prefer),
            _ => Some(config::SslMode::Require),
        }
    }

    pub async fn connector(&self, name: &str) -> Result<Connector, BoxError> {
        let mut config = self.common.client_config(&[name]).await?;
        config.alpn_protocols = vec![b"postgresql".to_vec()];
        // rustls needs a valid name even where none is checked, and psql takes any that resolves.
        let is_valid = rustls::pki_types::ServerName::try_from(name).is_ok();
        let name = if is_valid { name } else { "0.0.0.0" };
        Ok(MakeTlsConnect::<Stream>::make_tls_connect(&mut MakeRustlsConnect::new(config), name)?)
    }
}
