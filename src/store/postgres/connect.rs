//! Finds the primary among a URL's hosts, logs in, and finds or creates the table.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_postgres::{Client, Config, NoTls, config::SslMode, tls::TlsConnect};
use tower::BoxError;

use super::{
    sql::{Table, describe},
    url::{Address, Server},
};
use crate::store::remote::{Task, first_to_answer};

/// An open connection to the primary, and the store's table there.
pub(super) struct Primary {
    pub client: Client,
    /// Does the connection's I/O.
    pub driver: Task,
    pub table: Table,
}

pub(super) async fn to_primary(address: Arc<Address>) -> Result<Primary, BoxError> {
    match to_any_of(&address.servers, &address).await {
        Err(error) if !address.fallbacks.is_empty() => {
            let fallback = to_any_of(&address.fallbacks, &address).await;
            fallback.map_err(|next| format!("{error}; and at its other hosts: {next}").into())
        }
        result => result,
    }
}

async fn to_any_of(servers: &[Server], address: &Address) -> Result<Primary, BoxError> {
    let try_server = |server| async {
        let (client, driver) = log_in(address, server).await?;
        let found = address.table.find(&client).await?;
        Ok((client, driver, found))
    };
    let (client, driver, found) = first_to_answer(servers.to_vec(), try_server).await?;
    let table = match found {
        Ok(table) => table,
        Err(missing) => address.table.create(&client, missing).await?,
    };
    Ok(Primary { client, driver, table })
}

async fn log_in(address: &Address, server: Server) -> Result<(Client, Task), BoxError> {
    let (login, limit) = (&address.login, address.connect_timeout);
    let plain = || {
        server.host.log_in(limit, |stream| start(login.clone(), SslMode::Disable, stream, NoTls))
    };
    // libpq too ignores `sslmode` on a Unix socket.
    #[cfg(feature = "rustls-no-provider")]
    if let Some(mode) = address.tls.negotiation().filter(|_| !server.host.is_socket()) {
        let tls = address.tls.connector(&server.name).await?;
        let secured = server.host.log_in(limit, |stream| start(login.clone(), mode, stream, tls));
        let error = match secured.await {
            Ok(connection) => return Ok(connection),
            Err(error) => error,
        };
        // Under `prefer`, pg_hba.conf may let this role in only without TLS. A failed handshake is
        // different: OpenSSL speaks more than rustls does, so psql might have had TLS there, and we
        // must not send the password in the clear instead.
        if mode != SslMode::Prefer || !error.to_string().contains("pg_hba") {
            return Err(error);
        }
        return plain().await.map_err(|plain| format!("{error}; and without TLS: {plain}").into());
    }
    plain().await
}

/// Boxed, because the compiler cannot otherwise prove that its callers are `Send`.
fn start<S, T>(
    mut login: Config,
    mode: SslMode,
    stream: S,
    tls: T,
) -> BoxFuture<'static, Result<(Client, Task), BoxError>>
where
    S: AsyncRead + AsyncWrite + Send + Unpin + 'static,
    T: TlsConnect<S, Stream: Send, Future: Send> + Send + 'static,
{
    Box::pin(async move {
        match login.ssl_mode(mode).connect_raw(stream, tls).await {
            Ok((client, driver)) => Ok((client, Task::spawn(driver))),
            Err(error) => Err(advise(describe(&error)).into()),
        }
    })
}

fn advise(failure: String) -> String {
    #[cfg(feature = "rustls-no-provider")]
    if failure.contains("not valid for name") || failure.contains("NotValidForName") {
        return format!("{failure}; {}", crate::store::remote::tls::NAME_THE_HOST);
    }
    let advice = if failure.contains("password missing") {
        "give one in the URL or PGPASSWORD, since .pgpass is not read"
    } else if failure.contains("UnknownIssuer") {
        "give its CA in `sslrootcert`, or without that option in CLEAR_CA_FILE"
    } else if failure.contains("CaUsedAsEndEntity") {
        "give its self-signed certificate in `sslrootcert`, or make one with basicConstraints=CA:FALSE"
    } else if failure.contains("UnsupportedCertVersion") {
        "give the CA that signed its certificate in `sslrootcert`, or reissue that as X.509 version 3"
    } else if failure.contains("HandshakeFailure") || failure.contains("ProtocolVersion") {
        "the server must offer TLS 1.2 or later, with an RSA key of 2048 bits or more, \
         or a P-256, P-384 or Ed25519 key"
    } else {
        return failure;
    };
    format!("{failure}; {advice}")
}
