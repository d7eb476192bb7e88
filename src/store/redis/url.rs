//! What a Redis URL means, in the spellings of the common clients and hosting services.

use redis::RedisConnectionInfo;

use super::{
    node::Dialer,
    options::{INSECURE, Options, Scheme},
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

#[derive(Clone)]
pub(super) struct Address {
    pub topology: Topology,
    /// At least one.
    pub hosts: Vec<Host>,
    pub dialer: Dialer,
    pub prefix: Option<String>,
}

#[derive(Clone)]
pub(super) enum Topology {
    Single,
    Cluster,
    Sentinel { service: String, logins: Vec<RedisConnectionInfo> },
}

impl Address {
    pub fn parse(location: &Location<'_>) -> Result<Self, Error> {
        url::parse(location.text, |url| interpret(&url, location))
            .map_err(|problem| Error::config(location.setting, problem))
    }
}

fn interpret(url: &Url<'_>, location: &Location<'_>) -> Result<Address, String> {
    let scheme = Scheme::parse(&url.scheme)?;
    if location.text.ends_with("#insecure") {
        return Err(INSECURE.into());
    }
    if url.path.contains('#') || url.options().any(|(_, value)| value.contains('#')) {
        return Err("has a # part; write a # in a value as %23, and a Sentinel's service as \
                    redis+sentinel://host:port/service"
            .into());
    }
    let options = Options::parse(url, &scheme)?;
    let path = url::decode(url.path.trim_matches('/'))?;
    let (service, database) = match path.split_once('/') {
        _ if scheme.socket => ("", options.socket_database.as_str()),
        _ if !scheme.sentinel => ("", path.as_str()),
        parts => parts.unwrap_or((&path, "")),
    };
    let database = match database.parse::<u32>() {
        Ok(0) => 0,
        _ if database.is_empty() => 0,
        Ok(_) if scheme.cluster => return Err("names a database, but a cluster has only 0".into()),
        Ok(number) => number.into(),
        Err(_) => return Err("has a path that is no database's number, such as /0".into()),
    };

    let logins = match &options.password {
        Some(password) => logins(options.user.as_deref().or(url.user.as_deref()), Some(password)),
        None => logins(url.user.as_deref().or(options.user.as_deref()), url.password.as_deref()),
    };
    let topology = if scheme.sentinel {
        if service.is_empty() {
            return Err("names no service; write redis+sentinel://host:port[,…]/service".into());
        }
        let logins = match options.sentinel_password.as_deref() {
            None => [logins.as_slice(), &[RedisConnectionInfo::default()]].concat(),
            password => self::logins(options.sentinel_user.as_deref(), password),
        };
        Topology::Sentinel { service: service.into(), logins }
    } else if scheme.cluster {
        Topology::Cluster
    } else if url.hosts.len() > 1 {
        return Err("has several hosts, which needs redis+cluster:// or redis+sentinel://".into());
    } else {
        Topology::Single
    };

    let host = |(name, port): &(String, Option<u16>)| match name.as_str() {
        _ if scheme.socket => Ok(Host { name: format!("/{path}"), port: 0 }),
        "" => Err("has no host"),
        name => {
            let port = port.unwrap_or(if scheme.sentinel { 26379 } else { 6379 });
            Ok(Host { name: name.into(), port })
        }
    };
    let hosts: Vec<Host> = url.hosts.iter().map(host).collect::<Result<_, _>>()?;
    let tls = scheme.tls || options.tls;
    if tls && cfg!(not(feature = "rustls-no-provider")) {
        return Err("needs clear-auth's `rustls` feature for TLS".into());
    }
    if !tls && options.ca_file.is_some() {
        return Err("has `ssl_ca_certs` but no TLS; start it with rediss".into());
    }
    if !tls && (options.certificate_file.is_some() || options.key_file.is_some()) {
        return Err("has a client certificate but no TLS; start it with rediss".into());
    }
    let dialer = Dialer {
        logins: logins.into_iter().map(|login| login.set_db(database)).collect(),
        connect_timeout: options.connect_timeout,
        #[cfg(feature = "rustls-no-provider")]
        tls: tls
            .then(|| super::tls::RedisTls::new(&options, location.roots.clone(), &hosts))
            .transpose()?,
    };
    Ok(Address { topology, hosts, dialer, prefix: options.prefix })
}

/// The ways to read a login, to be tried in order.
fn logins(user: Option<&str>, password: Option<&str>) -> Vec<RedisConnectionInfo> {
    let anonymous = RedisConnectionInfo::default;
    let with = |password| anonymous().set_password(password);
    match (user, password) {
        (None, None) | (_, Some("")) => vec![anonymous()],
        (None, Some(password)) => vec![with(password)],
        // In `redis://word@host`, redis-cli takes the word for a password. Other clients take it
        // for a user's name, and send no login.
        (Some(word), None) => vec![with(word), anonymous()],
        // Heroku writes `h` where there is no user.
        (Some("h"), Some(password)) => vec![with(password).set_username("h"), with(password)],
        (Some(user), Some(password)) => vec![with(password).set_username(user)],
    }
}
