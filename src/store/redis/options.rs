//! The words that a Redis URL may have in its scheme and among its options.

use std::time::Duration;

use crate::store::remote::url::{self, Url};

/// Options that tune another client, and cannot change which data is reached. They are matched in
/// lower case and without underscores.
const IGNORED: &str = "protocol family name clientname connectionname timeout connecttimeout \
    commandtimeout dialtimeout readtimeout writetimeout sockettimeout socketconnecttimeout \
    socketkeepalive keepalive retryontimeout maxretries maxretriesperrequest healthcheckinterval \
    maxconnections poolsize decoderesponses encoding abortconnect lazyconnect";

pub(super) const INSECURE: &str = "turns off the check of the server's certificate in a way that is \
    not supported; give the server's CA in CLEAR_CA_FILE or `ssl_ca_certs`, or else write \
    ssl_cert_reqs=none";

#[derive(Default)]
pub(super) struct Scheme {
    pub tls: bool,
    pub socket: bool,
    pub cluster: bool,
    pub sentinel: bool,
}

impl Scheme {
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let mut scheme = Self::default();
        for (position, word) in text.split(['+', '-']).enumerate() {
            match (position, word) {
                (0, "redis" | "valkey") => {}
                (0, "rediss" | "valkeys") | (1.., "tls" | "ssl") => scheme.tls = true,
                (_, "unix") | (1, "socket") => scheme.socket = true,
                (1.., "cluster") if !scheme.sentinel => scheme.cluster = true,
                (1.., "sentinel") if !scheme.cluster => scheme.sentinel = true,
                _ => {
                    return Err("has an unknown scheme; use redis://, redis+cluster:// or \
                                redis+sentinel://, with rediss for TLS");
                }
            }
        }
        Ok(scheme)
    }
}

#[derive(Default)]
pub(super) struct Options {
    pub prefix: Option<String>,
    pub user: Option<String>,
    pub password: Option<String>,
    pub sentinel_user: Option<String>,
    pub sentinel_password: Option<String>,
    pub socket_database: String,
    pub connect_timeout: Option<Duration>,
    pub tls: bool,
    pub ca_file: Option<String>,
    pub certificate_file: Option<String>,
    pub key_file: Option<String>,
    pub accepts_any_certificate: bool,
    pub check_hostname: Option<bool>,
}

impl Options {
    pub fn parse(url: &Url<'_>, scheme: &Scheme) -> Result<Self, String> {
        let mut options = Self::default();
        for (name, encoded) in url.options() {
            let value = url::decode(encoded)?;
            let is = |words: &[&str]| words.iter().any(|word| value.eq_ignore_ascii_case(word));
            match name.to_ascii_lowercase().replace('_', "").as_str() {
                // Every release must find the same keys. So as in the first release, the first
                // `prefix` counts, and + is a space.
                "prefix" => {
                    _ = options.prefix.get_or_insert(url::decode(&encoded.replace('+', " "))?)
                }
                "user" | "username" => options.user = Some(value),
                "password" => options.password = Some(value),
                "sentinelusername" if scheme.sentinel => options.sentinel_user = Some(value),
                "sentinelpassword" if scheme.sentinel => options.sentinel_password = Some(value),
                "db" if scheme.socket => options.socket_database = value,
                "db" | "database" => {
                    return Err(
                        url.unknown_option(name, "write the database as the path, as in /2")
                    );
                }
                "ssl" | "tls" if is(&["true", "1", "yes"]) => options.tls = true,
                "ssl" | "tls" if is(&["false", "0", "no"]) && !scheme.tls => {}
                "ssl" | "tls" => return Err("has an `ssl` or `tls` option that is not true".into()),
                "sslcacerts" => options.ca_file = Some(value),
                "sslcertfile" => options.certificate_file = Some(value),
                "sslkeyfile" => options.key_file = Some(value),
                "sslcertreqs" => options.accepts_any_certificate = is(&["none", "cert_none"]),
                "sslcheckhostname" => options.check_hostname = Some(!is(&["false", "0", "no"])),
                "skipverify" => return Err(format!("has `{name}`, and so {INSECURE}")),
                // Only with underscores: the clients that write `connectTimeout` mean milliseconds.
                "connecttimeout" | "socketconnecttimeout" | "dialtimeout" if name.contains('_') => {
                    options.connect_timeout = url::connect_timeout(&value);
                }
                name if IGNORED.split(' ').any(|ignored| ignored == name) => {}
                _ => {
                    let known = "the main ones are `prefix`, `connect_timeout`, `ssl_ca_certs`, \
                                 `ssl_certfile`, `ssl_keyfile` and, for Sentinel, \
                                 `sentinel_username` and `sentinel_password`";
                    return Err(url.unknown_option(name, known));
                }
            }
        }
        Ok(options)
    }
}
