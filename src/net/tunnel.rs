//! Asks a proxy for a tunnel, with CONNECT.
//!
//! hyper-util's `Tunnel` reports every refusal but 407 as "unsuccessful". An operator needs the
//! status: 403 means that the proxy must allow Clear's host, and 502 that it cannot reach the host.

use futures_util::{TryFutureExt, future::try_join};
use http::{
    HeaderValue, Request, StatusCode, Uri,
    header::{HOST, PROXY_AUTHORIZATION},
};
use hyper::{
    client::conn::http1,
    rt::{Read, Write},
};
use tower::BoxError;

/// Sends CONNECT over `stream`, which from then on leads to `destination`.
pub(super) async fn open<S: Read + Write + Unpin>(
    stream: S,
    destination: &Uri,
    credentials: Option<&HeaderValue>,
) -> Result<S, BoxError> {
    let host = destination.host().unwrap_or_default();
    let target = format!("{host}:{}", destination.port_u16().unwrap_or(443));
    let mut request = Request::connect(&target).header(HOST, &target).body(String::new())?;
    request.headers_mut().extend(credentials.map(|login| (PROXY_AUTHORIZATION, login.clone())));

    let (mut sender, connection) =
        http1::Builder::new().title_case_headers(true).handshake(stream).await?;
    let granted = async {
        match sender.send_request(request).await?.status() {
            status if status.is_success() => Ok::<_, BoxError>(()),
            status @ StatusCode::PROXY_AUTHENTICATION_REQUIRED => {
                Err(format!("it answered {status}; put the proxy authorization in its URL").into())
            }
            status => Err(format!("it answered {status}").into()),
        }
    };
    let ((), parts) = try_join(granted, connection.without_shutdown().err_into()).await?;
    Ok(parts.io)
}
