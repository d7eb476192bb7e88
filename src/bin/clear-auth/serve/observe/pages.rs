//! The paths under `/-/`, for health checks and Prometheus. They need no key and show no secret.
//!
//! They are served on the main address and, alone, on `--monitor-listen`. Every program can reach
//! the main address, and a list of workspaces is a list of the group's companies. So with several
//! workspaces, a caller there is shown totals and only the workspace of its own key.

use std::{
    future::pending,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread,
};

use http::{Method, StatusCode};
use tokio::{
    runtime::{self, Handle},
    sync::Semaphore,
};
use tower::BoxError;

use super::{metric_names, readiness::is_ready, recorder::Recorder, reports};
use crate::{
    failure::Failure,
    serve::{
        message::{Outcome, Request, Response, json_answer, own_answer},
        workspaces::{KeyTable, SharedTable, Workspace},
    },
};

/// How many reports are built at once for the main address. Each may hold every workspace's status.
const PROGRAM_REPORTS: usize = 2;

pub struct Pages {
    table: SharedTable,
    recorder: Recorder,
    is_stopping: Arc<AtomicBool>,
    /// A thread for the reports, whose work grows with the number of workspaces and would hold up calls.
    report_thread: Handle,
    program_reports: Arc<Semaphore>,
}

#[derive(Clone, Copy)]
pub enum Page {
    Live,
    Ready,
    Status,
    Metrics,
}

/// Whose names and details a caller may see.
pub enum Audience {
    /// A caller on the monitoring address.
    Operator,
    /// A caller on the main address, with the workspace of its key.
    Program(Option<Arc<str>>),
}

impl Page {
    pub fn of(request: &Request) -> Option<Self> {
        let page = match request.uri().path().strip_prefix("/-/")? {
            "live" => Self::Live,
            "ready" => Self::Ready,
            "status" => Self::Status,
            "metrics" => Self::Metrics,
            _ => return None,
        };
        matches!(*request.method(), Method::GET | Method::HEAD).then_some(page)
    }
}

impl Audience {
    fn visible<'a>(&self, table: &'a KeyTable) -> Vec<&'a Arc<Workspace>> {
        match self {
            Self::Program(own) if table.workspaces.len() > 1 => {
                own.iter().filter_map(|name| table.workspaces.get(&**name)).collect()
            }
            _ => table.workspaces.values().collect(),
        }
    }
}

impl Pages {
    /// Makes `recorder` the process's, so this must come before any metric is recorded.
    pub fn start(
        table: SharedTable,
        recorder: Recorder,
        is_stopping: Arc<AtomicBool>,
    ) -> Result<Arc<Self>, Failure> {
        metrics::set_global_recorder(recorder.clone())
            .map_err(|error| Failure::other(format!("cannot record metrics: {error}")))?;
        metric_names::describe();
        let runtime = runtime::Builder::new_current_thread().enable_all().build()?;
        let report_thread = runtime.handle().clone();
        thread::Builder::new()
            .name("reports".into())
            .spawn(move || runtime.block_on(pending::<()>()))?;
        let program_reports = Arc::new(Semaphore::new(PROGRAM_REPORTS));
        Ok(Arc::new(Self { table, recorder, is_stopping, report_thread, program_reports }))
    }

    /// Answers any request on the monitoring address.
    pub async fn answer_operator(self: Arc<Self>, request: Request) -> Result<Response, BoxError> {
        let others = "this address serves /-/live, /-/ready, /-/status and /-/metrics";
        match Page::of(&request) {
            Some(page) => self.answer(page, Audience::Operator).await,
            None => Ok(plain(StatusCode::NOT_FOUND, others)),
        }
    }

    pub async fn answer(
        self: Arc<Self>,
        page: Page,
        audience: Audience,
    ) -> Result<Response, BoxError> {
        let unready = |reason| Ok(plain(StatusCode::SERVICE_UNAVAILABLE, reason));
        match page {
            Page::Live => Ok(plain(StatusCode::OK, "live")),
            Page::Ready if self.is_stopping.load(Relaxed) => unready("the gateway is stopping"),
            Page::Ready if is_ready(&self.table.load_full()).await => {
                Ok(plain(StatusCode::OK, "ready"))
            }
            Page::Ready => unready("there is no token; /-/status says why"),
            Page::Status | Page::Metrics => self.report(page, audience).await,
        }
    }

    async fn report(self: Arc<Self>, page: Page, audience: Audience) -> Result<Response, BoxError> {
        let turn = match audience {
            Audience::Program(_) => Some(self.program_reports.clone().acquire_owned().await?),
            Audience::Operator => None,
        };
        let report = self.report_thread.clone().spawn(async move {
            let (table, _turn) = (self.table.load_full(), turn);
            let (outcome, visible) = (Outcome::Monitoring, audience.visible(&table));
            if let Page::Status = page {
                return json_answer(
                    outcome,
                    StatusCode::OK,
                    &reports::status(&table, visible).await,
                );
            }
            let text = reports::metrics(&table, visible, &self.recorder).await;
            own_answer(outcome, StatusCode::OK, "text/plain; version=0.0.4", text)
        });
        Ok(report.await?)
    }
}

fn plain(status: StatusCode, text: &str) -> Response {
    own_answer(Outcome::Monitoring, status, "text/plain", format!("{text}\n"))
}
