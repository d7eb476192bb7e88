//! One log line and one count for each request.

use std::{borrow::Cow, io::Write, time::Instant};

use http::{Method, Request, Response, StatusCode, Uri};
use jiff::Timestamp;
use metrics::Counter;

use super::{
    gateway::Gateway,
    keys::Credentials,
    reply::{Answer, Content, Outcome, Refusal},
    token_path,
};

/// A longer method or path is left out, so that a line stays cheap to check and to keep.
const MAX_SHOWN: usize = 512;

pub struct Counters([Counter; Outcome::NAMES.len()]);

impl Counters {
    pub fn register() -> Self {
        let counter =
            |name| metrics::counter!("clear_auth_gateway_requests_total", "outcome" => name);
        Self(Outcome::NAMES.map(counter))
    }
}

/// Written when it is dropped, so that a request whose client hangs up has its line too.
pub struct Entry<'a> {
    gateway: &'a Gateway,
    peer: &'a str,
    request: Option<(Method, Uri)>,
    started: Instant,
    outcome: Outcome,
    status: Option<StatusCode>,
    note: Option<String>,
}

impl<'a> Entry<'a> {
    pub fn new<B>(gateway: &'a Gateway, peer: &'a str, request: &Request<B>) -> Self {
        let mut entry = Self::without_request(gateway, peer);
        entry.request = Some((request.method().clone(), request.uri().clone()));
        entry
    }

    pub fn without_request(gateway: &'a Gateway, peer: &'a str) -> Self {
        let (started, outcome) = (Instant::now(), Outcome::Abandoned);
        Self { gateway, peer, request: None, started, outcome, status: None, note: None }
    }

    pub fn answered(mut self, answer: Result<Answer, Refusal>) -> Response<Content> {
        let Answer { outcome, response, note } = answer.unwrap_or_else(Into::into);
        (self.outcome, self.status, self.note) = (outcome, Some(response.status()), note);
        response
    }

    pub fn refused(mut self, status: Option<StatusCode>, cause: String) {
        (self.outcome, self.status, self.note) = (Outcome::Rejected, status, Some(cause));
    }
}

impl Drop for Entry<'_> {
    fn drop(&mut self) {
        let keys = self.gateway.keys.current();
        let (method, path) = match &self.request {
            Some((method, uri)) => (shown(method.as_str(), &keys), shown(uri.path(), &keys)),
            None => ("-".into(), "-".into()),
        };
        let (now, peer, millis) = (Timestamp::now(), self.peer, self.started.elapsed().as_millis());
        let status = self.status.as_ref().map_or("-", StatusCode::as_str);
        let outcome = Outcome::NAMES[self.outcome as usize];

        self.gateway.counters.0[self.outcome as usize].increment(1);
        self.gateway.log.append(|line| {
            let _ =
                write!(line, "{now:.6}  INFO {peer} {method} {path} {status} {millis}ms {outcome}");
            let _ = match &self.note {
                Some(note) => writeln!(line, " {note:?}"),
                None => writeln!(line),
            };
        });
    }
}

/// Text from the client, as far as it is safe to log.
fn shown<'a>(text: &'a str, keys: &Credentials) -> Cow<'a, str> {
    let holds_credential = || {
        keys.appear_in(text.as_bytes())
            || (text.contains('%') && keys.appear_in(&token_path::decode(text)))
    };
    if text.len() > MAX_SHOWN || holds_credential() {
        return "[hidden]".into();
    }
    // Parameters after `;` are a query by another name.
    match text.split(';').next().unwrap_or_default() {
        "" => "-".into(),
        text if text.is_ascii() => text.into(),
        text => text.escape_default().collect(),
    }
}
