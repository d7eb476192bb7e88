//! The ready client's convenience calls, which read the whole response into memory. Their error
//! type works with `?` under anyhow too, which a `BoxError` does not.

use std::{error::Error as StdError, fmt, io};

use bytes::Bytes;
use http::{
    HeaderValue, Request, Response,
    header::{ACCEPT, CONTENT_TYPE},
};
use http_body::Body;
use http_body_util::Full;
use serde::{Serialize, de::DeserializeOwned};
use tower::BoxError;

use super::Client;
use crate::{error::Error, layer::Delivery, net};

const JSON: HeaderValue = HeaderValue::from_static("application/json");

/// Why [`Client::fetch`] or [`Client::fetch_json`] failed.
///
/// Unlike a `BoxError`, it converts to `anyhow::Error` and to any boxed error. [`Error::find`] gives
/// the token error in it, or the reason why a 401 was passed on.
pub struct ClientError {
    cause: BoxError,
    response: Option<Box<Response<Bytes>>>,
    may_have_taken_effect: bool,
}

impl Client {
    /// Sends a request as [`send`](Self::send) does, and reads the whole response into memory.
    ///
    /// # Errors
    ///
    /// If there is no token or the network fails. No status is an error.
    pub async fn fetch<B>(&self, mut request: Request<B>) -> Result<Response<Bytes>, ClientError>
    where
        B: Body + Send + 'static,
        B::Error: Into<BoxError>,
    {
        let delivery = delivery_of(&mut request);
        let failed = |cause| ClientError::new(cause, &delivery);
        let (head, body) = self.send(request).await.map_err(failed)?.into_parts();
        Ok(Response::from_parts(head, body.bytes().await.map_err(failed)?))
    }

    /// Sends the request's body as JSON, and reads the response's as JSON.
    ///
    /// An empty body stands for `null` both ways. So `()` sends none, and `()` or an `Option` reads
    /// none. `Accept` and `Content-Type` are set unless the request has them.
    ///
    /// # Errors
    ///
    /// As for [`fetch`](Self::fetch), or if the status is not 2xx or the body is not a `T`. The error
    /// then holds the [response](ClientError::response).
    ///
    /// # Example
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> anyhow::Result<()> {
    /// # let clear = clear_auth::testing::FakeClear::start().await?;
    /// # let tokens = clear_auth::TokenManager::builder(clear.url(), clear.secret()).build()?;
    /// # let client = tokens.client()?;
    /// let request = http::Request::get(tokens.url("/integration/v1/config/get")).body(())?;
    /// let config: serde_json::Value = client.fetch_json(request).await?;
    /// # assert_eq!(config["active"], true);
    /// # Ok(()) }
    /// ```
    pub async fn fetch_json<T: DeserializeOwned>(
        &self,
        mut request: Request<impl Serialize>,
    ) -> Result<T, ClientError> {
        let delivery = delivery_of(&mut request);
        let failed = |cause| ClientError::new(cause, &delivery);
        let request = encode(request).map_err(failed)?;
        let call = format!("{} {}", request.method(), request.uri().path());
        let response = self.fetch(request).await?;
        decode(&call, &response)
            .map_err(|cause| ClientError { response: Some(Box::new(response)), ..failed(cause) })
    }
}

/// The caller's own, or else a new one that is added to the request.
fn delivery_of<B>(request: &mut Request<B>) -> Delivery {
    request.extensions_mut().get_or_insert_default::<Delivery>().clone()
}

fn encode(request: Request<impl Serialize>) -> Result<Request<Full<Bytes>>, BoxError> {
    let (mut head, value) = request.into_parts();
    let mut json = serde_json::to_vec(&value)
        .map_err(|error| net::describe("the request's body cannot be written as JSON", error))?;
    head.headers.try_entry(ACCEPT)?.or_try_insert(JSON)?;
    if json == b"null" {
        json.clear();
    } else {
        head.headers.try_entry(CONTENT_TYPE)?.or_try_insert(JSON)?;
    }
    Ok(Request::from_parts(head, json.into()))
}

/// The body is never quoted, since a server may echo the token in it.
fn decode<T: DeserializeOwned>(call: &str, response: &Response<Bytes>) -> Result<T, BoxError> {
    let answered = || format!("{call} was answered {}", response.status());
    if !response.status().is_success() {
        return Err(match response.extensions().get::<Error>() {
            Some(reason) => net::describe(answered(), reason.clone()).into(),
            None => answered().into(),
        });
    }
    let json = response.body().strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(response.body());
    let json = if json.trim_ascii().is_empty() { b"null" } else { json };
    serde_json::from_slice(json).map_err(|error| {
        // serde_json quotes a string of the wrong type, which may be the token. Cut the quote out.
        let text = error.to_string();
        let problem = match (text.split_once('"'), text.rsplit_once('"')) {
            (Some((before, _)), Some((_, after))) => format!("{}{after}", before.trim_end()),
            _ => text,
        };
        format!("{}, but not with the JSON that was expected: {problem}", answered()).into()
    })
}

impl ClientError {
    fn new(cause: BoxError, delivery: &Delivery) -> Self {
        Self { cause, response: None, may_have_taken_effect: delivery.may_have_taken_effect() }
    }

    /// Whether Clear may have acted on the request. If not, even a write is safe to send again.
    ///
    /// This is [`Delivery::may_have_taken_effect`], with no set-up. If the request had a `Delivery`
    /// of yours, the answer covers the earlier calls that had it too.
    pub fn may_have_taken_effect(&self) -> bool {
        self.may_have_taken_effect
    }

    /// The response, if the error is about its status or its JSON. Clear's own reasons are in its body.
    pub fn response(&self) -> Option<&Response<Bytes>> {
        self.response.as_deref()
    }

    /// Whether no connection could be opened. The request then had no effect, and is safe to repeat.
    pub fn is_connect(&self) -> bool {
        net::failed_to_connect(&self.cause)
    }

    /// Whether the call's time limit ran out, or the one for connecting.
    pub fn is_timeout(&self) -> bool {
        self.cause.downcast_ref().map(io::Error::kind) == Some(io::ErrorKind::TimedOut)
    }
}

impl fmt::Display for ClientError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.cause, f)
    }
}

impl fmt::Debug for ClientError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("ClientError").field(&self.to_string()).finish()
    }
}

impl StdError for ClientError {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        self.cause.source()
    }
}
