//! What a PostgreSQL URL means: the servers to try, the login, the table and TLS.
//!
//! The driver's own parser knows neither `verify-full` nor `sslrootcert`, and refuses the options
//! that hosting services add.

use std::{fmt, time::Duration};

use tokio_postgres::{
    Config,
    config::{ChannelBinding, SslNegotiation},
};

use super::{
    options::{Options, SslMode, Variables},
    table::TableName,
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
    /// Tried only once all of `servers` have failed.
    pub fallbacks: Vec<Server>,
    pub login: Config,
    pub connect_timeout: Option<Duration>,
    pub table: TableName,
    #[cfg(feature = "rustls-no-provider")]
    pub tls: super::tls::PostgresTls,
}

#[derive(Clone)]
pub(super) struct Server {
    pub host: Host,
    /// What its certificate must name. With `hostaddr`, that is not where to connect.
    #[cfg(feature = "rustls-no-provider")]
    pub name: String,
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
            let (servers, fallbacks) = servers(&options)?;
            refuse_unsupported_checks(&options, mode, &servers)?;
            // libpq makes a limit of 1 s into 2 s.
            let connect_timeout = options.get("connect_timeout").and_then(url::connect_timeout);
            Ok(Self {
                servers,
                fallbacks,
                login: login(&options, mode)?,
                connect_timeout: connect_timeout.map(|limit| limit.max(Duration::from_secs(2))),
                table: table(&options)?,
                #[cfg(feature = "rustls-no-provider")]
                tls: super::tls::PostgresTls::new(
                    mode,
                    location.roots.clone(),
                    &options,
                    variables,
                )?,
            })
        };
        url::parse(location.text, interpret)
            .map_err(|problem| Error::config(location.setting, problem))
    }
}

/// The servers, and the fallbacks.
///
/// In `?host=a&host=b`, SQLAlchemy sees a list, while libpq and our earlier releases use only the
/// last. A URL that worked must reach the same table, so the last comes first, and alone.
fn servers(options: &Options) -> Result<(Vec<Server>, Vec<Server>), String> {
    let (addresses, ports) = (options.get("hostaddr"), options.get("port"));
    let names = options.get("host").or(addresses).unwrap_or(SOCKET_FOLDERS);
    let (servers, mut fallbacks) = (server_list(names, addresses, ports)?, Vec::new());
    if let Some((_, earlier @ [_, ..])) = options.hosts.split_last() {
        tracing::warn!(
            "the PostgreSQL URL repeats `host=`; the last is used, and the others only if it fails, \
             so write host=a,b to treat them alike"
        );
        let has_port_each = options.ports.len() == options.hosts.len();
        for (index, names) in earlier.iter().enumerate().filter(|_| addresses.is_none()) {
            let ports = if has_port_each { Some(options.ports[index].as_str()) } else { ports };
            fallbacks.extend(server_list(names, None, ports).unwrap_or_default());
        }
    }
    Ok((servers, fallbacks))
}

/// Each argument is a list with commas. One port serves all hosts.
fn server_list(
    names: &str,
    addresses: Option<&str>,
    ports: Option<&str>,
) -> Result<Vec<Server>, String> {
    let [names, addresses, ports] = [names, addresses.unwrap_or(names), ports.unwrap_or_default()]
        .map(|list| Vec::from_iter(list.split(',').map(str::trim)));
    if addresses.len() != names.len() || (ports.len() != 1 && ports.len() != names.len()) {
        return Err("has lists of hosts, addresses or ports that differ in length".into());
    }
    let server = |(index, address): (usize, &str)| {
        let (address, port) = split_port(address);
        let port = url::port(port.unwrap_or(ports[index % ports.len()]))?.unwrap_or(5432);
        let name = match address {
            "" => return Err("has an empty host in its list".into()),
            folder if folder.starts_with('/') => format!("{folder}/.s.PGSQL.{port}"),
            address => address.to_owned(),
        };
        Ok(Server {
            host: Host { name, port },
            #[cfg(feature = "rustls-no-provider")]
            name: split_port(names[index]).0.to_owned(),
        })
    };
    addresses.into_iter().enumerate().map(server).collect()
}

/// SQLAlchemy writes `host=name:port`. A socket's folder or an IPv6 address may hold colons too.
fn split_port(host: &str) -> (&str, Option<&str>) {
    match host.split_once(':') {
        Some((name, port)) if !name.starts_with('/') && !port.contains(':') => (name, Some(port)),
        _ => (host, None),
    }
}

pub(super) fn ssl_mode(options: &Options) -> Result<SslMode, String> {
    let problem = "is none of disable, allow, prefer, require, verify-ca and verify-full";
    let parse = |text| SslMode::parse(text).ok_or_else(|| options.error("sslmode", problem));
    let mode = options.get("sslmode").map_or(Ok(SslMode::Prefer), parse)?;
    // libpq allows `sslrootcert=system` only with verify-full.
    let is_system = |root| root == Some("system");
    match mode {
        _ if !is_system(options.get("sslrootcert")) => Ok(mode),
        SslMode::Disable if options.in_url("sslmode").is_some() => {
            if is_system(options.in_url("sslrootcert")) {
                return Err("has both sslrootcert=system and sslmode=disable; drop one".into());
            }
            Ok(mode)
        }
        _ => Ok(SslMode::VerifyFull),
    }
}

/// Ignoring any of these would leave the connection less safe than the user asked for.
fn refuse_unsupported_checks(
    options: &Options,
    mode: SslMode,
    servers: &[Server],
) -> Result<(), String> {
    let has_socket = servers.iter().any(|server| server.host.is_socket());
    let may_use_tls =
        mode > SslMode::Disable && !servers.iter().all(|server| server.host.is_socket());
    let is_none_of = |name, harmless: [&str; 2]| {
        !options.get(name).is_some_and(|value| harmless.contains(&value))
    };
    let checks = [
        ("sslcrl", may_use_tls),
        ("sslcrldir", may_use_tls),
        ("requirepeer", has_socket),
        ("require_auth", true),
        ("gssencmode", is_none_of("gssencmode", ["disable", "prefer"])),
        ("sslcertmode", is_none_of("sslcertmode", ["disable", "allow"])),
    ];
    match checks.into_iter().find(|&(name, applies)| applies && options.get(name).is_some()) {
        Some((name, _)) => Err(options.error(name, "asks for a check that is not supported")),
        None => Ok(()),
    }
}

fn login(options: &Options, mode: SslMode) -> Result<Config, String> {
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
            return Err(options.error("channel_binding", "is none of disable, prefer and require"));
        }
    });
    login.ssl_negotiation(match options.get("sslnegotiation") {
        None | Some("postgres") => SslNegotiation::Postgres,
        Some("direct") if mode >= SslMode::Require => SslNegotiation::Direct,
        Some(_) => {
            return Err(options
                .error("sslnegotiation", "is neither postgres, nor direct with TLS required"));
        }
    });
    Ok(login)
}

fn table(options: &Options) -> Result<TableName, String> {
    let table = TableName::new(options.get("table").unwrap_or(TableName::DEFAULT))
        .map_err(|problem| options.error("table", problem))?;
    match options.get("schema") {
        Some(schema) => table.in_schema(schema).map_err(|problem| options.error("schema", problem)),
        None => Ok(table),
    }
}

impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.host.fmt(f)
    }
}
