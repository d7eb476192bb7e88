//! Gathers a connection's settings under libpq's names, from a URL and from libpq's variables.

use std::collections::HashMap;

use crate::store::remote::url::{self, Url};

/// The options that are used, and the variable that stands in for each.
const USED: [(&str, Option<&str>); 16] = [
    ("host", Some("PGHOST")),
    ("hostaddr", None),
    ("port", Some("PGPORT")),
    ("user", Some("PGUSER")),
    ("password", Some("PGPASSWORD")),
    ("dbname", Some("PGDATABASE")),
    ("options", Some("PGOPTIONS")),
    ("application_name", Some("PGAPPNAME")),
    ("channel_binding", Some("PGCHANNELBINDING")),
    ("sslmode", Some("PGSSLMODE")),
    ("sslrootcert", Some("PGSSLROOTCERT")),
    ("sslcert", Some("PGSSLCERT")),
    ("sslkey", Some("PGSSLKEY")),
    ("sslnegotiation", None),
    ("schema", None),
    ("table", None),
];

/// Options that tune another client or its pool, and cannot change which data is reached. They are
/// matched in lower case and without underscores or dashes.
const IGNORED: &str = "connecttimeout logintimeout sockettimeout tcpusertimeout tcpkeepalive \
    keepalives keepalivesidle keepalivesinterval keepalivescount keepalivesretries clientencoding \
    fallbackapplicationname loadbalancehosts sslcompression sslsni timezone pgbouncer supa \
    connectionlimit pooltimeout poolmaxconns poolminconns statementcachesize \
    statementcachecapacity preparedstatementcachesize preparethreshold rewritebatchedinserts \
    uselibpqcompat";

/// Options of libpq's that ask for something this store cannot do.
const UNSUPPORTED: &str = "service passfile sslpassword sslcrl sslcrldir requirepeer requireauth \
    replication krbsrvname gsslib";

pub(super) type Variables<'a> = &'a dyn Fn(&str) -> Option<String>;

pub(super) struct Options(HashMap<&'static str, String>);

impl Options {
    /// The URL's options win over its other parts, and those over the variables.
    pub fn gather(url: &Url<'_>, variables: Variables<'_>) -> Result<Self, String> {
        let mut options = Self(HashMap::new());
        for (name, variable) in USED {
            options.set(name, variable.and_then(variables).unwrap_or_default());
        }
        let port = |port: &Option<u16>| port.map(|port| port.to_string()).unwrap_or_default();
        let (names, ports): (Vec<_>, Vec<_>) =
            url.hosts.iter().map(|(name, number)| (name.as_str(), port(number))).unzip();
        options.set("host", names.join(","));
        options.set("port", ports.join(","));
        options.set("user", url.user.clone().unwrap_or_default());
        options.set("password", url.password.clone().unwrap_or_default());
        options.set("dbname", url::decode(url.path)?);
        for (name, value) in url.options() {
            options.add(url, name, url::decode(value)?)?;
        }
        Ok(options)
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    fn set(&mut self, name: &'static str, value: String) {
        if !value.is_empty() {
            self.0.insert(name, value);
        }
    }

    fn add(&mut self, url: &Url<'_>, name: &str, value: String) -> Result<(), String> {
        let plain = |name: &str| name.to_ascii_lowercase().replace(['_', '-'], "");
        let is_in = |list: &str| list.split(' ').any(|listed| listed == plain(name));
        if let Some((name, _)) = USED.into_iter().find(|(used, _)| plain(used) == plain(name)) {
            self.set(name, value);
            return Ok(());
        }
        match (plain(name).as_str(), value.as_str()) {
            ("ssl" | "requiressl", "true" | "1" | "") => {
                self.0.entry("sslmode").or_insert("require".into());
            }
            ("ssl", "false" | "0") => self.set("sslmode", "disable".into()),
            ("ssl", _) => self.set("sslmode", value),
            ("currentschema" | "searchpath", _) => {
                self.set("schema", value.split(',').next().unwrap_or_default().into());
            }
            (
                "targetsessionattrs" | "targetservertype",
                "any" | "read-write" | "primary" | "master",
            ) => {}
            ("targetsessionattrs" | "targetservertype", _) => {
                return Err(format!(
                    "has a `{name}` other than read-write, but the store needs the primary"
                ));
            }
            ("gssencmode", "disable" | "prefer") => {}
            _ if is_in(IGNORED) => {}
            _ if is_in(UNSUPPORTED) || is_in("gssencmode") => {
                return Err(format!("has the option `{name}`, which is not supported"));
            }
            _ => return Err(url.unknown_option(name, "it takes libpq's usual ones, and `table`")),
        }
        Ok(())
    }
}
