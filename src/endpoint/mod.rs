//! Clear's token endpoint: one request out, and what the reply meant.

mod expiry;
mod redact;
mod refusal;
mod reply;
#[cfg(test)]
mod tests;

use std::time::Duration;

use http::{HeaderName, HeaderValue, Request, Uri, header, response};
use http_body_util::BodyExt;
use tower::BoxError;

use self::redact::Redactor;
pub(crate) use self::{
    expiry::Expiry,
    reply::{Failure, Grant, Reply},
};
use crate::{
    error::{self, Error, ErrorKind},
    net::{self, Transport},
    util::{credential::Credential, untrusted},
};

pub(crate) const TOKEN_PATH: &str = "/integration/v1/authz/token";
pub(crate) const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REPLY: usize = 64 * 1024;

const SECRET_HEADER: HeaderName = HeaderName::from_static("x-clear-client-secret");
const FIXED_HEADERS: [(HeaderName, &str); 4] = [
    (header::ACCEPT, "application/json"),
    (header::CACHE_CONTROL, "no-cache, no-store"),
    (header::PRAGMA, "no-cache"),
    (header::USER_AGENT, concat!("clear-auth/", env!("CARGO_PKG_VERSION"))),
];

#[derive(Clone, Debug)]
pub(crate) struct Endpoint {
    pub url: Uri,
    pub transport: Transport,
}

/// As much of a reply as arrived.
#[derive(Default)]
struct Received {
    head: Option<response::Parts>,
    body: Vec<u8>,
    oversized: bool,
}

impl Endpoint {
    /// Asks for a token, exactly once. `previous` is only used to keep it out of error text.
    pub async fn request(&self, secret: &Credential, previous: Option<&Credential>) -> Reply {
        let redactor = Redactor::new([secret].into_iter().chain(previous));
        let mut received = Received::default();
        let interruption =
            untrusted::bounded(TIMEOUT, self.exchange(secret, &mut received)).await.err();
        let cause = interruption.as_ref().map(|error| redactor.clean(&error::flatten(&**error)));

        match received.head {
            Some(head) if received.oversized => reply::oversized(&head),
            Some(head) => reply::read(&head, &received.body, cause, redactor),
            None => {
                let sent = !interruption.as_ref().is_some_and(net::failed_to_connect);
                self.unanswered(sent, &cause.unwrap_or_default())
            }
        }
    }

    async fn exchange(&self, secret: &Credential, received: &mut Received) -> Result<(), BoxError> {
        let mut request = Request::get(&self.url).body(())?;
        let headers = request.headers_mut();
        headers.extend(FIXED_HEADERS.map(|(name, value)| (name, HeaderValue::from_static(value))));
        headers.insert(SECRET_HEADER, secret.header_value());

        let (head, mut body) = self.transport.send(request).await?.into_parts();
        received.head = Some(head);
        while let Some(frame) = body.frame().await {
            let data = frame?.into_data().unwrap_or_default();
            if received.body.len() + data.len() > MAX_REPLY {
                received.oversized = true;
                break;
            }
            received.body.extend_from_slice(&data);
        }
        Ok(())
    }

    fn unanswered(&self, sent: bool, cause: &str) -> Reply {
        let url = &self.url;
        let message = if sent {
            format!("the token request to {url} got no reply: {cause}; check the network")
        } else {
            format!(
                "could not connect to {url}: {cause}; \
                 check the URL, the network, the proxy and the trusted roots"
            )
        };
        Reply {
            date: None,
            result: Err(Failure {
                error: Error::new(ErrorKind::Transport, message),
                sent,
                retry_after: None,
            }),
        }
    }
}
