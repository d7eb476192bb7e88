//! Gathers a connection's settings under libpq's names, from a URL and from libpq's variables.
//!
//! The URL wins over the variables. A setting of libpq's that would make the connection safer is
//! either used or refused by name, and one that would pick another database is at least warned about.

use std::collections::HashMap;

use tracing::warn;

use crate::store::remote::url::{self, Url};

/// The options that are read, and the variable that stands in for each.
const KNOWN: [(&str, Option<&str>); 24] = [
    ("host", Some("PGHOST")),
    ("hostaddr", None),
    ("port", Some("PGPORT")),
    ("user", Some("PGUSER")),
    ("password", Some("PGPASSWORD")),
    ("dbname", Some("PGDATABASE")),
    ("options", Some("PGOPTIONS")),
    ("application_name", Some("PGAPPNAME")),
    ("connect_timeout", Some("PGCONNECT_TIMEOUT")),
    ("channel_binding", Some("PGCHANNELBINDING")),
    ("sslmode", Some("PGSSLMODE")),
    ("sslrootcert", Some("PGSSLROOTCERT")),
    ("sslcert", Some("PGSSLCERT")),
    ("sslkey", Some("PGSSLKEY")),
    ("sslcertmode", Some("PGSSLCERTMODE")),
    ("sslnegotiation", Some("PGSSLNEGOTIATION")),
    ("ssl_min_protocol_version", Some("PGSSLMINPROTOCOLVERSION")),
    // These five are read so that they can be refused wherever libpq would act on them.
    ("sslcrl", Some("PGSSLCRL")),
    ("sslcrldir", Some("PGSSLCRLDIR")),
    ("requirepeer", Some("PGREQUIREPEER")),
    ("require_auth", Some("PGREQUIREAUTH")),
    ("gssencmode", Some("PGGSSENCMODE")),
    // Prisma's, and our own.
    ("schema", None),
    ("table", None),
];

/// Options that tune another client or its pool, and cannot change which data is reached. They are
/// matched in lower case and without underscores or dashes.
const IGNORED: &str = "logintimeout sockettimeout tcpusertimeout tcpkeepalive \
    keepalives keepalivesidle keepalivesinterval keepalivescount keepalivesretries clientencoding \
    fallbackapplicationname loadbalancehosts sslcompression sslsni timezone pgbouncer supa \
    connectionlimit pooltimeout poolmaxconns poolminconns statementcachesize \
    statementcachecapacity preparedstatementcachesize preparethreshold rewritebatchedinserts \
    uselibpqcompat";

/// Options of libpq's that ask for something this store cannot do.
const UNSUPPORTED: &str =
    "service passfile sslpassword sslmaxprotocolversion replication krbsrvname gsslib";

/// The values of `target_session_attrs`, and of JDBC's `targetServerType`, that allow the primary.
const PRIMARY: [&str; 4] = ["any", "read-write", "primary", "master"];

pub(super) type Variables<'a> = &'a dyn Fn(&str) -> Option<String>;

#[derive(Default)]
pub(super) struct Options {
    values: HashMap<&'static str, String>,
    /// The variable behind each value that did not come from the URL.
    variables: HashMap<&'static str, &'static str>,
    /// Each `host=` and each `port=` of the URL, in order.
    pub hosts: Vec<String>,
    pub ports: Vec<String>,
}

impl Options {
    /// The URL's options win over its other parts, and those over the variables.
    pub fn gather(url: &Url<'_>, variables: Variables<'_>) -> Result<Self, String> {
        let mut options = Self::default();
        if variables("PGREQUIRESSL").is_some_and(|value| value.starts_with('1')) {
            options.set_from("PGREQUIRESSL", "sslmode", "require".into());
        }
        for (name, variable) in KNOWN.into_iter().filter_map(|(name, it)| Some((name, it?))) {
            options.set_from(variable, name, variables(variable).unwrap_or_default());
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
        options.warn_of_unread(variables);
        Ok(options)
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.values.get(name).map(String::as_str)
    }

    /// The option's value, if the URL gave it.
    pub fn in_url(&self, name: &str) -> Option<&str> {
        self.get(name).filter(|_| !self.variables.contains_key(name))
    }

    /// An error about an option, which names the variable if the value came from one.
    pub fn error(&self, name: &str, problem: &str) -> String {
        match self.variables.get(name) {
            Some(variable) => format!("takes its `{name}` from {variable}, which {problem}"),
            None => format!("has the option `{name}`, which {problem}"),
        }
    }

    fn set(&mut self, name: &'static str, value: String) {
        if !value.is_empty() {
            self.values.insert(name, value);
            self.variables.remove(name);
        }
    }

    fn set_from(&mut self, variable: &'static str, name: &'static str, value: String) {
        if !value.is_empty() {
            self.values.insert(name, value);
            self.variables.insert(name, variable);
        }
    }

    fn add(&mut self, url: &Url<'_>, name: &str, value: String) -> Result<(), String> {
        let plain = |name: &str| name.to_ascii_lowercase().replace(['_', '-'], "");
        let is_in = |list: &str| list.split(' ').any(|listed| listed == plain(name));
        if let Some((name, _)) = KNOWN.into_iter().find(|(known, _)| plain(known) == plain(name)) {
            match name {
                "host" if !value.is_empty() => self.hosts.push(value.clone()),
                "port" if !value.is_empty() => self.ports.push(value.clone()),
                _ => {}
            }
            self.set(name, value);
            return Ok(());
        }
        let has_sslmode = self.in_url("sslmode").is_some();
        match (plain(name).as_str(), value.as_str()) {
            // To JDBC these mean verify-full, unless an `sslmode` says otherwise. libpq refuses the
            // last two, so they come from JDBC or node-postgres, which checks as much.
            ("ssl", "true" | "1" | "")
                if !has_sslmode && (url.scheme.starts_with("jdbc:") || value != "true") =>
            {
                self.set("sslmode", "verify-full".into());
            }
            ("ssl" | "requiressl", "true" | "1" | "") => self.raise_sslmode("require"),
            ("ssl", "false" | "0") if !has_sslmode => self.set("sslmode", "disable".into()),
            ("ssl" | "requiressl", "false" | "0") => {}
            ("ssl", _) if has_sslmode => self.raise_sslmode(&value),
            ("ssl", _) => self.set("sslmode", value),
            // A search path is SQL, in which only a quoted name keeps its case.
            ("currentschema" | "searchpath", _) => {
                let first = value.split(',').next().unwrap_or_default().trim();
                let quoted = first.strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
                self.set("schema", quoted.map_or_else(|| first.to_ascii_lowercase(), String::from));
            }
            ("targetsessionattrs" | "targetservertype", value) if PRIMARY.contains(&value) => {}
            ("targetsessionattrs" | "targetservertype", _) => {
                return Err(format!(
                    "has a `{name}` other than read-write, but the store needs the primary"
                ));
            }
            _ if is_in(IGNORED) => {}
            _ if is_in(UNSUPPORTED) => return Err(self.error(name, "is not supported")),
            _ => return Err(url.unknown_option(name, "it takes libpq's usual ones, and `table`")),
        }
        Ok(())
    }

    /// Sets `sslmode`, unless it is stricter already. `ssl=true` asks for TLS, not for fewer checks.
    fn raise_sslmode(&mut self, mode: &str) {
        let strictness = |mode: &str| SslMode::parse(mode).unwrap_or(SslMode::VerifyFull);
        if self.get("sslmode").is_none_or(|current| strictness(current) <= strictness(mode)) {
            self.set("sslmode", mode.into());
        }
    }

    /// With these variables, psql would reach another database than we do. Earlier releases did not
    /// read them, so acting on them now could move a running fleet to another table.
    fn warn_of_unread(&self, variables: Variables<'_>) {
        let value = |name| variables(name).filter(|value| !value.is_empty());
        if value("PGSERVICE").is_some() {
            warn!("PGSERVICE is ignored; put the service's host, database and sslmode in the URL");
        }
        if value("PGHOSTADDR").is_some() && self.get("hostaddr").is_none() {
            warn!("PGHOSTADDR is ignored; to connect to that address, give `hostaddr` in the URL");
        }
        if value("PGTARGETSESSIONATTRS").is_some_and(|value| !PRIMARY.contains(&value.as_str())) {
            warn!("PGTARGETSESSIONATTRS is ignored, because the token store needs the primary");
        }
    }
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

impl SslMode {
    pub fn parse(text: &str) -> Option<Self> {
        Some(match text.to_ascii_lowercase().as_str() {
            "disable" => Self::Disable,
            // `allow` tries the same two ways, in the other order.
            "allow" | "prefer" => Self::Prefer,
            // `no-verify` is node-postgres's.
            "require" | "no-verify" => Self::Require,
            "verify-ca" => Self::VerifyCa,
            "verify-full" => Self::VerifyFull,
            _ => return None,
        })
    }
}
