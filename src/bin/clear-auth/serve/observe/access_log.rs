//! Counts each request in the metrics, and gives it one line in the log.
//!
//! Both happen when its [`Entry`] is dropped, so a request whose program hangs up is recorded too.

use std::{io::Write, sync::Arc, time::Instant};

use http::{HeaderMap, Method, StatusCode, Uri};
use jiff::Timestamp;
use metrics::{counter, histogram};
use tracing::Level;

use super::{
    access_line::Line,
    log_writer::LogWriter,
    metric_names::{ANSWERS, DURATION, REQUESTS, WORKSPACE_REQUESTS, start_answers, status_class},
    redact,
};
use crate::serve::{
    message::{LogContext, Outcome, Peer, Request, Response, Verdict},
    options::{LogFormat, Options},
    workspaces::SharedTable,
};

pub struct AccessLog {
    writer: LogWriter,
    /// To keep its secrets and keys out of the log.
    table: SharedTable,
    format: LogFormat,
    logs_probes: bool,
}

/// What is known of one request so far.
pub struct Entry {
    log: Arc<AccessLog>,
    peer: Arc<str>,
    request_line: Option<(Method, Uri)>,
    started: Instant,
    status: Option<StatusCode>,
    clear_request_id: Option<Arc<str>>,
    pub context: LogContext,
    pub verdict: Verdict,
}

impl AccessLog {
    pub fn new(writer: LogWriter, table: SharedTable, options: &Options) -> Arc<Self> {
        Arc::new(Self {
            writer,
            table,
            format: options.log_format,
            logs_probes: options.log_probes,
        })
    }

    /// Starts the request's entry, which says that it was abandoned until it is told otherwise.
    pub fn open(self: &Arc<Self>, request: &Request) -> Entry {
        let peer = request.extensions().get::<Peer>().cloned().unwrap_or_default();
        let mut entry = self.entry(&peer, self.request_id_in(request.headers()));
        entry.request_line = Some((request.method().clone(), request.uri().clone()));
        entry
    }

    /// Records a refusal that came before a whole request's head did, and gives its id.
    pub fn early_refusal(
        self: &Arc<Self>,
        peer: &Peer,
        status: Option<StatusCode>,
        cause: String,
    ) -> Arc<str> {
        let mut entry = self.entry(peer, None);
        entry.status = status;
        entry.verdict = Verdict { outcome: Outcome::Rejected, note: Some(cause) };
        entry.context.request_id.clone()
    }

    fn entry(self: &Arc<Self>, peer: &Peer, request_id: Option<Arc<str>>) -> Entry {
        let request_id =
            request_id.unwrap_or_else(|| format!("{:032x}", fastrand::u128(..)).into());
        Entry {
            log: self.clone(),
            peer: peer.address.clone(),
            request_line: None,
            started: Instant::now(),
            status: None,
            clear_request_id: None,
            context: LogContext { request_id, caller: Arc::default() },
            verdict: Verdict { outcome: Outcome::Abandoned, note: None },
        }
    }

    fn request_id_in(&self, headers: &HeaderMap) -> Option<Arc<str>> {
        redact::id(headers.get("x-request-id")?, &self.table.load()).map(Arc::from)
    }
}

impl Entry {
    pub fn note_answer(&mut self, response: &mut Response) {
        let forwarded = Verdict { outcome: Outcome::Forwarded, note: None };
        self.verdict = response.extensions_mut().remove().unwrap_or(forwarded);
        self.status = Some(response.status());
        self.clear_request_id = self.log.request_id_in(response.headers());
    }

    fn count(&self) {
        let outcome = self.verdict.outcome;
        counter!(REQUESTS, "outcome" => outcome.name()).increment(1);
        let Some(caller) = self.context.caller.get() else { return };
        caller.first_request.call_once(|| start_answers(&caller.workspace, &caller.key));
        let count_for_caller = |name: &'static str, label: &'static str, value: &'static str| {
            let (workspace, key) = (caller.workspace.clone(), caller.key.clone());
            counter!(name, "workspace" => workspace, "key" => key, label => value).increment(1);
        };
        if caller.is_named {
            count_for_caller(WORKSPACE_REQUESTS, "outcome", outcome.name());
        }
        // A program that asks for a token before each call would otherwise seem to fail only half the time.
        if outcome != Outcome::KeyIssued {
            let is_whole = !matches!(outcome, Outcome::Abandoned | Outcome::ReplyFailed);
            let status = self.status.filter(|_| is_whole).map(u16::from);
            count_for_caller(ANSWERS, "status", status_class(status));
        }
        // The gateway's own instant answers would hide how long calls to Clear take.
        if !matches!(outcome, Outcome::KeyIssued | Outcome::Rejected) {
            histogram!(DURATION).record(self.started.elapsed());
        }
    }

    fn write_line(&self) {
        let (table, request_line) = (self.log.table.load(), self.request_line.as_ref());
        let caller = self.context.caller.get().filter(|caller| caller.is_named);
        let line = Line {
            timestamp: Timestamp::now(),
            level: "INFO",
            message: "request",
            peer: &self.peer,
            request_id: &self.context.request_id,
            clear_request_id: self.clear_request_id.as_deref(),
            // A program may put anything in place of a method.
            method: request_line.and_then(|(method, _)| redact::text(method.as_str(), &table)),
            path: request_line.and_then(|(_, target)| redact::text(target.path(), &table)),
            status: self.status.map(u16::from),
            duration_ms: self.started.elapsed().as_millis() as u64,
            outcome: self.verdict.outcome.name(),
            workspace: caller.map(|caller| &*caller.workspace),
            key: caller.map(|caller| &*caller.key),
            note: self.verdict.note.as_deref(),
        };
        self.log.writer.append(|pending| {
            // Writing to memory cannot fail.
            let _ = match self.log.format {
                LogFormat::Text => write!(pending, "{line}"),
                LogFormat::Json => serde_json::to_writer(&mut *pending, &line).map_err(Into::into),
            };
            pending.push(b'\n');
        });
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        self.count();
        let is_wanted = self.verdict.outcome != Outcome::Monitoring || self.log.logs_probes;
        if is_wanted && tracing::enabled!(Level::INFO) {
            self.write_line();
        }
    }
}
