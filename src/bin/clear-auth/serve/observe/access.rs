//! The access log and the per-request metrics.
//!
//! [`connection`](super::connection) opens an [`Entry`] for each request. Dropping the entry writes
//! one line and counts the request, so a request whose client hangs up is recorded too.

use std::{
    borrow::Cow,
    io::{self, Write},
    sync::Arc,
    time::Instant,
};

use http::{Method, Request, Response, StatusCode, Uri};
use jiff::{Timestamp, fmt::temporal::DateTimePrinter};
use memchr::memchr;
use metrics::{Counter, Histogram};
use percent_encoding::percent_decode;
use serde::Serialize;

use super::log::Log;
use crate::serve::{
    reply::{Answer, Content, Outcome, Refusal},
    workspaces::Caller,
};

/// A longer method or path is left out, so that a line stays cheap to check and to keep.
const MAX_SHOWN: usize = 512;
const TIME_FORMAT: DateTimePrinter = DateTimePrinter::new().precision(Some(6));

/// Where every connection records its requests.
pub struct AccessLog {
    log: Log,
    style: Style,
    holds_credential: Box<CredentialCheck>,
    requests: [Counter; Outcome::NAMES.len()],
    duration: Histogram,
}

type CredentialCheck = dyn Fn(&[u8]) -> bool + Send + Sync;

/// Which requests get a line, and in what form.
#[derive(Clone, Copy, Default)]
pub struct Style {
    /// One JSON object to a line, instead of text.
    pub json: bool,
    /// Whether requests for the paths under `/-/` get a line.
    pub probes: bool,
}

/// What is known of one request so far. It is logged and counted when it is dropped.
pub struct Entry {
    access: Arc<AccessLog>,
    peer: Arc<str>,
    request: Option<(Method, Uri)>,
    caller: Option<Arc<Caller>>,
    started: Instant,
    outcome: Outcome,
    status: Option<StatusCode>,
    note: Option<String>,
}

/// The fields of a line, under their names in JSON.
#[derive(Serialize)]
struct Line<'a> {
    #[serde(serialize_with = "in_microseconds")]
    timestamp: Timestamp,
    level: &'static str,
    message: &'static str,
    peer: &'a str,
    method: Option<Cow<'a, str>>,
    path: Option<Cow<'a, str>>,
    #[serde(serialize_with = "as_number")]
    status: Option<StatusCode>,
    duration_ms: u64,
    outcome: &'static str,
    workspace: Option<&'a str>,
    key: Option<&'a str>,
    note: Option<&'a str>,
}

impl AccessLog {
    /// The metrics recorder must be installed first. `holds_credential` says whether some text from
    /// a client contains a secret or a key, in which case that text is not logged.
    pub fn new(
        log: Log,
        style: Style,
        holds_credential: impl Fn(&[u8]) -> bool + Send + Sync + 'static,
    ) -> Arc<Self> {
        let counter =
            |name| metrics::counter!("clear_auth_gateway_requests_total", "outcome" => name);
        Arc::new(Self {
            log,
            style,
            holds_credential: Box::new(holds_credential),
            requests: Outcome::NAMES.map(counter),
            duration: metrics::histogram!("clear_auth_gateway_request_duration_seconds"),
        })
    }

    /// Text from the client, as far as it is safe to log.
    fn redact<'a>(&self, text: &'a str) -> Option<Cow<'a, str>> {
        let bytes = text.as_bytes();
        let holds_credential = || {
            (self.holds_credential)(bytes)
                || (memchr(b'%', bytes).is_some()
                    && (self.holds_credential)(&Cow::from(percent_decode(bytes))))
        };
        if text.len() > MAX_SHOWN || holds_credential() {
            return Some("[hidden]".into());
        }
        // Parameters after `;` are as private as a query, which is never logged.
        match memchr(b';', bytes).map_or(text, |end| &text[..end]) {
            "" => None,
            text if text.is_ascii() => Some(text.into()),
            text => Some(text.escape_default().collect()),
        }
    }
}

impl Entry {
    pub fn new<B>(access: Arc<AccessLog>, peer: Arc<str>, request: &Request<B>) -> Self {
        let mut entry = Self::without_request(access, peer);
        entry.request = Some((request.method().clone(), request.uri().clone()));
        entry
    }

    /// For a connection that fails before a whole request head has arrived.
    pub fn without_request(access: Arc<AccessLog>, peer: Arc<str>) -> Self {
        Self {
            access,
            peer,
            request: None,
            caller: None,
            started: Instant::now(),
            outcome: Outcome::Abandoned,
            status: None,
            note: None,
        }
    }

    pub fn identify(&mut self, caller: Arc<Caller>) {
        self.caller = Some(caller);
    }

    pub fn answered(&mut self, answer: Result<Answer, Refusal>) -> Response<Content> {
        let Answer { outcome, response, note } = answer.unwrap_or_else(Into::into);
        (self.outcome, self.status, self.note) = (outcome, Some(response.status()), note);
        response
    }

    /// Records that the answer's body did not reach the client whole.
    pub fn cut_short(&mut self, outcome: Outcome, cause: String) {
        (self.outcome, self.note) = (outcome, Some(cause));
    }

    pub fn refused(mut self, status: Option<StatusCode>, cause: String) {
        (self.outcome, self.status, self.note) = (Outcome::Rejected, status, Some(cause));
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        let (access, elapsed) = (&*self.access, self.started.elapsed());
        access.requests[self.outcome as usize].increment(1);
        let names = self.caller.as_ref().map(|caller| {
 metrics::counter!("clear_auth_gateway_workspace_requests_total", "workspace" => caller.workspace.clone(), "key" => caller.key.clone(), "outcome" => self.outcome.name()).increment(1);
 (&*caller.workspace, &*caller.key) });
        let (workspace, key) = names.unzip();
        match self.outcome {
            Outcome::Monitoring if !access.style.probes => return,
            // The gateway's own instant answers would hide how long calls to Clear take.
            Outcome::Forwarded
            | Outcome::NoToken
            | Outcome::UpstreamFailed
            | Outcome::ReplyFailed => {
                access.duration.record(elapsed);
            }
            _ => {}
        }

        let request = self.request.as_ref();
        let line = Line {
            timestamp: Timestamp::now(),
            level: "INFO",
            message: "request",
            peer: &self.peer,
            // A client may put anything in place of a method, but the usual ones need no check.
            method: request.and_then(|(method, _)| match *method {
                Method::GET | Method::POST | Method::PUT => Some(method.as_str().into()),
                _ => access.redact(method.as_str()),
            }),
            path: request.and_then(|(_, uri)| access.redact(uri.path())),
            status: self.status,
            duration_ms: elapsed.as_millis() as u64,
            outcome: self.outcome.name(),
            workspace,
            key,
            note: self.note.as_deref(),
        };
        access.log.append(|out| {
            // Writing to memory cannot fail.
            let _ = if access.style.json { line.write_json(out) } else { line.write_text(out) };
            out.push(b'\n');
        });
    }
}

impl Line<'_> {
    fn write_json(&self, out: &mut Vec<u8>) -> io::Result<()> {
        Ok(serde_json::to_writer(out, self)?)
    }

    /// Copies most words in directly, because `write!` is slow for a line on every request.
    fn write_text(&self, out: &mut Vec<u8>) -> io::Result<()> {
        TIME_FORMAT.print_timestamp(&self.timestamp, &mut *out).map_err(io::Error::other)?;
        let [method, path] = [&self.method, &self.path].map(|it| it.as_deref().unwrap_or("-"));
        let status = self.status.as_ref().map_or("-", StatusCode::as_str);
        for word in ["", self.level, self.peer, method, path, status] {
            out.push(b' ');
            out.extend_from_slice(word.as_bytes());
        }
        out.push(b' ');
        serde_json::to_writer(&mut *out, &self.duration_ms)?;
        out.extend_from_slice(b"ms ");
        out.extend_from_slice(self.outcome.as_bytes());
        for (label, name) in [(" workspace=", self.workspace), (" key=", self.key)] {
            let Some(name) = name else { continue };
            let quote = if name.bytes().all(|byte| byte.is_ascii_graphic()) { "" } else { "\"" };
            for part in [label, quote, name, quote] {
                out.extend_from_slice(part.as_bytes());
            }
        }
        self.note.map_or(Ok(()), |note| write!(out, " {note:?}"))
    }
}

fn as_number<S: serde::Serializer>(status: &Option<StatusCode>, out: S) -> Result<S::Ok, S::Error> {
    status.map(u16::from).serialize(out)
}

fn in_microseconds<S: serde::Serializer>(time: &Timestamp, out: S) -> Result<S::Ok, S::Error> {
    out.serialize_str(&TIME_FORMAT.timestamp_to_string(time))
}
