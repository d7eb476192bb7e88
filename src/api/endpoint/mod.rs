//! Clear's token endpoint: sends one token request, and interprets the reply.
//!
//! A token request revokes the previous token and counts against the quota even if its reply is lost.
//! So nothing here retries or follows a redirect; the manager decides when to ask again. Connecting is
//! a separate step for the same reason: until [`Endpoint::request`] is called nothing has been sent,
//! so a failure to connect costs no quota.
//!
//! [`reply`] finds the token in a reply, and [`expiry`] reads its `valid_till`. [`explain`] turns any
//! other reply into an error, whose text [`redact`] clears of credentials.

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
/// The most that is read of a reply's body. A real one has a few hundred bytes.
const MAX_REPLY: usize = 64 * 1024;

const DEFAULT_HEADERS: [(HeaderName, &str); 5] = [
    (header::ACCEPT, "application/json"),
    // Without this header a server may compress the reply, and we decode no compression.
    (header::ACCEPT_ENCODING, "identity"),
    // A cached reply would hold a revoked token.
    (header::CACHE_CONTROL, "no-cache, no-store"),
    (header::PRAGMA, "no-cache"),
    (header::USER_AGENT, concat!("clear-auth/", env!("CARGO_PKG_VERSION"))),
];

#[derive(Clone, Debug)]
pub(crate) struct Endpoint {
    pub url: Uri,
    pub transport: Transport,
    /// The limit on sending a request and reading its reply.
    pub timeout: Duration,
    /// The user's extra headers, which replace any defaults of the same name.
    pub headers: HeaderMap,
}

/// As much of a reply as has arrived. It is kept outside the future that reads it, so that it
/// survives a time-out or a broken connection.
#[derive(Default)]
struct Received {
    head: Option<response::Parts>,
    body: Vec<u8>,
    oversized: bool,
}

impl Endpoint {
    /// Opens a connection for one request, and sends nothing. `secret` is needed only so that it can
    /// be removed from error text.
    pub async fn connect(&self, secret: &Credential) -> Result<Connection, Failure> {
        self.transport.connect(&self.url).await.map_err(|error| {
            self.unanswered(false, &self.redactor(secret, None).clean(&error::flatten(&*error)))
        })
    }

    /// Asks for a token, exactly once. The `previous` token is needed only so that it can be removed
    /// from error text.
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
                // A transport of the user's own connects only now. Unless its error shows that it
                // never did, assume that the request reached Clear.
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
        headers.extend(DEFAULT_HEADERS.map(|(name, text)| (name, HeaderValue::from_static(text))));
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
        // The user's extra headers may hold a credential too, such as an API gateway's key. Short
        // words, such as `Bearer`, are left alone, because they also occur in ordinary text.
        let words = self
            .headers
            .values()
            .filter_map(|value| value.to_str().ok())
            .flat_map(|text| text.split(' '));
        for word in words.filter(|word| word.len() >= redact::FRAGMENT) {
            redactor.hide(Credential::parse(word).ok());
        }
        redactor
    }

    /// The failure of a request that got no reply at all.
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
