//! The innermost service: the library's client, with the token of the caller's workspace.

use http::HeaderValue;
use http_body_util::BodyExt;
use tower::BoxError;
use tracing::Instrument;

use super::authenticate::Authenticated;
use crate::serve::message::{Request, Response};

/// The token that a request went out with, in its response's extensions.
#[derive(Clone)]
pub struct SentToken(pub HeaderValue);

pub async fn send(request: Request) -> Result<Response, BoxError> {
    // Holding the session keeps it from being shut down while this call may still need a new token.
    let Authenticated { caller, session, .. } = Authenticated::of(&request).clone();
    // The library's events about this call, such as the new token that its 401 led to, then name the
    // key. The level is the one that no `--log-level` turns off.
    let span = tracing::error_span!("call", key = %caller.key);
    let mut response = async { session.client.send(request).await }.instrument(span).await?;
    if let Some(token) = response.body().sent_token().cloned() {
        response.extensions_mut().insert(SentToken(token));
    }
    Ok(response.map(BodyExt::boxed_unsync))
}
