//! A connection to one Redis server: the socket, TLS and the login, and what its errors mean.
//!
//! We open the stream ourselves and hand it to the redis crate. Its own TLS leaves the choice of
//! provider to rustls, which panics unless an app links exactly one.

use std::{sync::Arc, time::Duration};

use redis::{
    AsyncConnectionConfig, Cmd, FromRedisValue, RedisConnectionInfo, RedisError, RedisResult,
    aio::MultiplexedConnection,
};
use tower::BoxError;

#[cfg(feature = "rustls-no-provider")]
use super::tls::RedisTls;
use crate::store::remote::{Host, Link, Stream, Task};

const GIVE_PASSWORD: &str = "give the right password, as in redis://:password@host";

/// How to connect to any of a store's servers.
#[derive(Clone)]
pub(super) struct Dialer {
    /// The ways to read the URL's login. The first that the server accepts is used.
    pub logins: Vec<RedisConnectionInfo>,
    pub connect_timeout: Option<Duration>,
    #[cfg(feature = "rustls-no-provider")]
    pub tls: Option<RedisTls>,
}

#[derive(Clone)]
pub(super) struct Node {
    pub host: Host,
    pub connection: MultiplexedConnection,
    _driver: Arc<Task>,
}

impl Node {
    pub async fn query<T: FromRedisValue>(&self, command: &Cmd) -> RedisResult<T> {
        command.query_async(&mut self.connection.clone()).await
    }
}

/// Adds to a server's error what to change, in the URL or on the server.
pub(super) fn explain(error: RedisError) -> BoxError {
    let detail = error.detail().unwrap_or_default();
    let advice = match error.code() {
        Some("MOVED" | "ASK") => {
            "it is part of a cluster, so write redis+cluster://host:port, or rediss+cluster:// for TLS"
        }
        // The rest of this reply would repeat the script.
        _ if detail.starts_with("unknown command") => {
            return "it does not know EVAL; if it is a Sentinel, \
                    write redis+sentinel://host:port/service"
                .into();
        }
        Some("READONLY") => "it is a replica, so name the primary or use redis+sentinel://",
        Some("NOREPLICAS") => {
            "the server has fewer replicas than its min-replicas-to-write, \
             so bring one back or lower that setting"
        }
        Some("NOAUTH") => GIVE_PASSWORD,
        Some("NOPERM") => "its user needs EVAL, GET, SET and TIME on the prefix's keys",
        _ => return error.into(),
    };
    format!("{error}; {advice}").into()
}

impl Dialer {
    pub fn link(self, host: Host) -> Link<Node> {
        Link::new(move || {
            let (dialer, host) = (self.clone(), host.clone());
            async move { dialer.connect(host).await }
        })
    }

    pub async fn connect(&self, host: Host) -> Result<Node, BoxError> {
        let mut first_failure = None;
        for login in &self.logins {
            let log_in = |stream| async {
                // The store enforces its own time limits.
                let config = AsyncConnectionConfig::new().set_response_timeout(None);
                let stream = self.secure(&host, stream).await?;
                Ok(MultiplexedConnection::new_with_config(login, stream, config).await)
            };
            let result = host.log_in(self.connect_timeout, log_in).await;
            match result.map_err(|error| self.explain_silence(error))? {
                Ok((connection, driver)) => {
                    return Ok(Node { host, connection, _driver: Arc::new(Task::spawn(driver)) });
                }
                // This reply repeats the command's arguments, which may be the password.
                Err(error) if error.to_string().contains("unknown command") => {
                    let problem = "it does not know AUTH or SELECT; if it is a Sentinel, \
                                   write redis+sentinel://host:port/service";
                    first_failure.get_or_insert(problem.to_owned());
                }
                Err(error) if error.to_string().contains("in cluster mode") => {
                    return Err("it is part of a cluster, which has only database 0; \
                                write redis+cluster://host:port"
                        .into());
                }
                // When SELECT fails for want of a login, the error has no NOAUTH code.
                Err(error) if error.to_string().contains("Authentication required") => {
                    first_failure.get_or_insert(format!("it needs a login; {GIVE_PASSWORD}"));
                }
                Err(error) if error.is_io_error() => {
                    return Err(format!("it hung up ({error}); {}", self.hang_up_advice()).into());
                }
                Err(error) => _ = first_failure.get_or_insert(error.to_string()),
            }
        }
        Err(first_failure.unwrap_or_default().into())
    }

    #[cfg_attr(not(feature = "rustls-no-provider"), allow(unused_variables))]
    async fn secure(&self, host: &Host, stream: Stream) -> Result<Stream, BoxError> {
        #[cfg(feature = "rustls-no-provider")]
        if let Some(tls) = &self.tls {
            return tls.handshake(host, stream).await;
        }
        Ok(stream)
    }

    fn hang_up_advice(&self) -> &'static str {
        #[cfg(feature = "rustls-no-provider")]
        if let Some(tls) = &self.tls {
            return tls.client_certificate_advice();
        }
        "if it takes only TLS, start the URL with rediss"
    }

    /// Redis often answers the wrong protocol with silence.
    fn explain_silence(&self, error: BoxError) -> BoxError {
        if !error.to_string().starts_with("no answer") {
            return error;
        }
        #[cfg(feature = "rustls-no-provider")]
        if self.tls.is_some() {
            return format!("{error}; check that it is up, and that this port speaks TLS").into();
        }
        format!("{error}; check that it is up, and start the URL with rediss if it takes only TLS")
            .into()
    }
}
