//! What a PostgreSQL URL means.
//!
//! The driver's own parser knows neither `verify-full` nor `sslrootcert`, and refuses the options
//! that hosting services add.

use std::fmt;

use tokio_postgres::{
    Config,
    config::{ChannelBinding, SslNegotiation},
};

use super::{
    options::{Options, Variables},
    sql::Table,
};
use crate::{
    error::Error,
    store::{
        open::Location,
        remote::{
            Host,
            url::{self, Url},
        },
    },
};

/// Where Linux distributions and PostgreSQL's own build put the server's socket.
const SOCKET_FOLDERS: &str = if cfg!(unix) { "/var/run/postgresql,/tmp" } else { "localhost" };

#[derive(Clone)]
pub(super) struct Address {
    pub servers: Vec<Server>,
    pub login: Config,
    pub table: Table,
    #[cfg(feature = "rustls-no-provider")]
    pub tls: super::tls::Tls,
}

#[derive(Clone)]
pub(super) struct Server {
    pub host: Host,
    /// What its certificate must name. With `hostaddr`, that is not where to connect.
    #[cfg(feature = "rustls-no-provider")]
    pub name: String,
}

/// libpq's `sslmode`, from the weakest.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub(super) enum SslMode {
    Disable,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

impl Address {
    pub fn parse(location: &Location<'_>, variables: Variables<'_>) -> Result<Self, Error> {
        let interpret = |url: Url<'_>| {
            // JDBC and SQLAlchemy put their drivers' names around the scheme.
            let scheme = url.scheme.trim_start_matches("jdbc:").split('+').next();
            if !matches!(scheme, Some("postgres" | "postgresql")) {
                return Err("has an unknown scheme; use postgres:// or postgresql://".into());
            }
            let options = Options::gather(&url, variables)?;
            let mode = ssl_mode(&options)?;
            if cfg!(not(feature = "rustls-no-provider")) && mode > SslMode::Prefer {
                return Err("needs clear-auth's `rustls` feature for its `sslmode`".into());
            }
            Ok(Self {
                servers: servers(&options)?,
                login: login(&options, mode)?,
                table: table(&options)?,
                #[cfg(feature = "rustls-no-provider")]
                tls: super::tls::Tls::new(mode, location.roots.clone(), &options)?,
            })
        };
        url::parse(location.text, interpret)
            .map_err(|problem| Error::config(location.setting, problem))
    }
}

fn servers(options: &Options) -> Result<Vec<Server>, String> {
    let list = |text: Option<&'_ str>| -> Vec<String> {
        text.unwrap_or_default().split(',').map(|item| item.trim().to_owned()).collect()
    };
    let (host, address) = (options.get("host"), options.get("hostaddr"));
    let names = list(host.or(address).or(Some(SOCKET_FOLDERS)));
    let addresses = address.map_or_else(|| names.clone(), |address| list(Some(address)));
    let ports = list(options.get("port"));
    if addresses.len() != names.len() || (ports.len() != 1 && ports.len() != names.len()) {
        return Err("has lists of hosts, addresses or ports that differ in length".into());
    }
    let server = |(index, address): (usize, String)| {
        let port = url::port(&ports[index % ports.len()])?.unwrap_or(5432);
        let name = match address {
            address if address.is_empty() => return Err("has an empty host in its list".into()),
            folder if folder.starts_with('/') => format!("{folder}/.s.PGSQL.{port}"),
            address => address,
        };
        Ok(Server {
            host: Host { name, port },
            #[cfg(feature = "rustls-no-provider")]
            name: names[index].clone(),
        })
    };
    addresses.into_iter().enumerate().map(server).collect()
}

fn ssl_mode(options: &Options) -> Result<SslMode, &'static str> {
    Ok(match options.get("sslmode").map(str::to_ascii_lowercase).as_deref() {
        None if options.get("sslrootcert") == Some("system") => SslMode::VerifyFull,
        Some("disable") => SslMode::Disable,
        // `allow` tries the same two ways, in the other order.
        None | Some("allow" | "prefer") => SslMode::Prefer,
        // The second is node-postgres's.
        Some("require" | "no-verify") => SslMode::Require,
        Some("verify-ca") => SslMode::VerifyCa,
        Some("verify-full") => SslMode::VerifyFull,
        Some(_) => {
            return Err("has an `sslmode` that is none of disable, allow, prefer, require, \
                        verify-ca and verify-full");
        }
    })
}

fn login(options: &Options, mode: SslMode) -> Result<Config, &'static str> {
    let mut login = Config::new();
    login.application_name(options.get("application_name").unwrap_or("clear-auth"));
    options.get("user").map(|user| login.user(user));
    options.get("password").map(|password| login.password(password));
    options.get("dbname").map(|database| login.dbname(database));
    options.get("options").map(|options| login.options(options));
    login.channel_binding(match options.get("channel_binding") {
        Some("disable") => ChannelBinding::Disable,
        None | Some("prefer") => ChannelBinding::Prefer,
        Some("require") => ChannelBinding::Require,
        Some(_) => {
            return Err("has a `channel_binding` that is none of disable, prefer and require");
        }
    });
    login.ssl_negotiation(match options.get("sslnegotiation") {
        None | Some("postgres") => SslNegotiation::Postgres,
        Some("direct") if mode >= SslMode::Require => SslNegotiation::Direct,
        Some(_) => {
            return Err(
                "has an `sslnegotiation` that is neither postgres, nor direct with TLS required",
            );
        }
    });
    Ok(login)
}

fn table(options: &Options) -> Result<Table, String> {
    let table = options.get("table").unwrap_or(Table::DEFAULT);
    let name = match options.get("schema") {
        Some(schema) if !table.contains('.') => format!("{schema}.{table}"),
        _ => table.to_owned(),
    };
    Table::new(&name)
        .map_err(|problem| format!("has a `table` or `schema` that is unusable; it {problem}"))
}

impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.host.fmt(f)
    }
}
