//! Finds the primary among a URL's hosts, logs in, and makes sure of the table.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_postgres::{Client, Config, NoTls, config::SslMode, tls::TlsConnect};
use tower::BoxError;

use super::{
    session::Session,
    sql::describe,
    url::{Address, Server},
};
use crate::store::remote::{Task, first_to_answer};

pub(super) async fn to_primary(address: Arc<Address>) -> Result<Session, BoxError> {
    let try_server = |server| async {
        let (client, driver) = log_in(&address, server).await?;
        let has_table = address.table.check(&client).await?;
        Ok((client, driver, has_table))
    };
    let (client, driver, has_table) = first_to_answer(address.servers.clone(), try_server).await?;
    if !has_table {
        address.table.create(&client).await?;
    }
    Ok(Session::start(client, driver, address.table.clone()))
}

async fn log_in(address: &Address, server: Server) -> Result<(Client, Task), BoxError> {
    let plain = || async {
        start(address.login.clone(), SslMode::Disable, server.host.connect().await?, NoTls).await
    };
    // Like libpq, it ignores `sslmode` on a Unix socket.
    #[cfg(feature = "rustls-no-provider")]
    if let Some(mode) = address.tls.negotiation().filter(|_| !server.host.is_socket()) {
        let (tls, stream) = (address.tls.connector(&server.name)?, server.host.connect().await?);
        return match start(address.login.clone(), mode, stream, tls).await {
            Err(error) if mode == SslMode::Prefer && may_be_due_to_tls(&error) => {
                plain().await.map_err(|plain| format!("{error}; and without TLS: {plain}").into())
            }
            result => result,
        };
    }
    plain().await
}

#[cfg(feature = "rustls-no-provider")]
fn may_be_due_to_tls(error: &BoxError) -> bool {
    ["TLS", "pg_hba"].iter().any(|word| error.to_string().contains(word))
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
    let advice = if failure.contains("password missing") {
        "give one in the URL or PGPASSWORD, since .pgpass is not read"
    } else if failure.contains("UnknownIssuer") {
        "give its CA in CLEAR_CA_FILE or `sslrootcert`"
    } else if failure.contains("UnsupportedCertVersion") {
        "reissue its certificate as X.509 version 3"
    } else {
        return failure;
    };
    format!("{failure}; {advice}")
}
