//! Clear's token endpoint: one request out, and what the reply meant.

mod expiry;
mod explain;
mod redact;
mod reply;
#[cfg(test)]
mod tests;

use std::time::Duration;

use http::{HeaderMap, HeaderName, HeaderValue, Request, Uri, header, response};
use http_body_util::BodyExt;
use tower::BoxError;

use self::redact::Redactor;
pub(crate) use self::{
    expiry::Expiry,
    reply::{Grant, Reply},
};
use crate::{
    error::{self, Failure},
    net::{self, Connection, Transport},
    util::{credential::Credential, untrusted},
};

pub(crate) const TOKEN_PATH: &str = "/integration/v1/authz/token";
pub(crate) const SECRET_HEADER: HeaderName = HeaderName::from_static("x-clear-client-secret");
const MAX_REPLY: usize = 64 * 1024;

const DEFAULT_HEADERS: [(HeaderName, &str); 5] = [
    (header::ACCEPT, "application/json"),
    // With no such header, a server may use any coding.
    (header::ACCEPT_ENCODING, "identity"),
    (header::CACHE_CONTROL, "no-cache, no-store"),
    (header::PRAGMA, "no-cache"),
    (header::USER_AGENT, concat!("clear-auth/", env!("CARGO_PKG_VERSION"))),
];

#[derive(Clone, Debug)]
pub(crate) struct Endpoint {
    pub url: Uri,
    pub transport: Transport,
    pub timeout: Duration,
    /// The user's, which replace any defaults of the same name.
    pub headers: HeaderMap,
}

/// As much of a reply as arrived.
#[derive(Default)]
struct Received {
    head: Option<response::Parts>,
    body: Vec<u8>,
    oversized: bool,
}

impl Endpoint {
    /// Gets ready for one request, and sends nothing. `secret` is only kept out of error text.
    pub async fn connect(&self, secret: &Credential) -> Result<Connection, Failure> {
        self.transport.connect(&self.url).await.map_err(|error| {
            self.unanswered(false, &self.redactor(secret, None).clean(&error::flatten(&*error)))
        })
    }

    /// Asks for a token, exactly once. `previous` is only kept out of error text.
    pub async fn request(
        &self,
        connection: Connection,
        secret: &Credential,
        previous: Option<&Credential>,
    ) -> Reply {
        let redactor = self.redactor(secret, previous);
        let mut received = Received::default();
        let exchange = self.exchange(connection, secret, &mut received);
        let interruption = untrusted::bounded(self.timeout, exchange).await.err();
        let cause = interruption.as_ref().map(|error| redactor.clean(&error::flatten(&**error)));

        match received.head {
            Some(head) if received.oversized => reply::oversized(&head),
            Some(head) => reply::read(&head, &received.body, cause, redactor),
            None => {
                let sent = !interruption.as_ref().is_some_and(net::failed_to_connect);
                Reply { date: None, result: Err(self.unanswered(sent, &cause.unwrap_or_default())) }
            }
        }
    }

    async fn exchange(
        &self,
        mut connection: Connection,
        secret: &Credential,
        received: &mut Received,
    ) -> Result<(), BoxError> {
        let mut request = Request::get(&self.url).body(())?;
        let headers = request.headers_mut();
        headers.extend(DEFAULT_HEADERS.map(|(name, it)| (name, HeaderValue::from_static(it))));
        headers.extend(self.headers.clone());
        headers.insert(SECRET_HEADER, secret.header_value());

        let (head, mut body) = connection.send(request).await?.into_parts();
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

    fn redactor(&self, secret: &Credential, previous: Option<&Credential>) -> Redactor {
        let mut redactor = Redactor::new([secret].into_iter().chain(previous));
        // A gateway's key may be among them. Hiding a short word would hide much else.
        let words =
            self.headers.values().filter_map(|it| it.to_str().ok()).flat_map(|it| it.split(' '));
        for word in words.filter(|word| word.len() >= redact::FRAGMENT) {
            redactor.hide(Credential::parse(word).ok());
        }
        redactor
    }

    fn unanswered(&self, sent: bool, cause: &str) -> Failure {
        let url = &self.url;
        let message = if sent {
            format!("the token request to {url} got no reply: {cause}; check the network")
        } else {
            format!(
                "could not connect to {url}: {cause}; \
                 check the URL, the network, the proxy and the trusted roots"
            )
        };
        Failure::unanswered(message, sent)
    }
}
