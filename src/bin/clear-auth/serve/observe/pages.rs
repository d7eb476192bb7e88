//! The paths under `/-/`, for health checks and Prometheus. They need no key and show no secret.
//!
//! They are served on the main address and, alone, on `--monitor-listen`. Every program can reach
//! the main address, and a list of workspaces is a list of the group's companies. So with several
//! workspaces, a caller there is shown totals and only the workspace of its own key.

use std::{
    collections::BTreeMap,
    future::{pending, ready},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread,
    time::{Duration, UNIX_EPOCH},
};

use clear_auth::{ErrorKind, State};
use futures_util::{StreamExt, future::join_all, stream};
use http::{Method, StatusCode};
use metrics::{counter, gauge};
use serde_json::{Value, json};
use tokio::{
    runtime::{self, Handle},
    sync::Semaphore,
    task::coop::consume_budget,
    time::{Instant, timeout_at},
};
use tower::BoxError;

use super::{
    metric_names::{self, ANSWERS, STATUS_CLASSES, WORKSPACE_REQUESTS, WORKSPACE_STATE},
    recorder::Recorder,
};
use crate::{
    failure::Failure,
    serve::{
        message::{Outcome, Request, Response, json_answer, own_answer},
        workspaces::{Freshness, Health, KeyTable, SharedTable, Workspace},
    },
};

/// Within the second that a Kubernetes probe allows by default.
const READY_WAIT: Duration = Duration::from_millis(500);
/// Within the 10 s that Prometheus allows by default.
const STATUS_WAIT: Duration = Duration::from_secs(5);
/// One workspace that can be served makes the gateway ready, so a probe looks at a few at a time.
const PROBED_AT_ONCE: usize = 8;
/// A status from the store is kept for this long times the number of workspaces. However often
/// these paths are called, they then cost the stores no more than 200 reads a second.
const MAX_AGE_PER_WORKSPACE: Duration = Duration::from_millis(5);
/// How many reports are built at once for the main address. Each may hold every workspace's status.
const PROGRAM_REPORTS: usize = 2;
/// Up to this many workspaces, every counter is shown from 0. With more, that would be most of a scrape.
const FEW_WORKSPACES: usize = 100;

const STATES: [State; 5] =
    [State::Idle, State::Ready, State::Refreshing, State::Degraded, State::Unavailable];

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
                return json_answer(outcome, StatusCode::OK, &status(&table, visible).await);
            }
            let text = metrics(&table, visible, &self.recorder).await;
            own_answer(outcome, StatusCode::OK, "text/plain; version=0.0.4", text)
        });
        Ok(report.await?)
    }
}

fn plain(status: StatusCode, text: &str) -> Response {
    own_answer(Outcome::Monitoring, status, "text/plain", format!("{text}\n"))
}

/// The gateway is ready if any workspace can be served. One company's fault must not take the
/// gateway away from the others.
async fn is_ready(table: &KeyTable) -> bool {
    let freshness = freshness(table, READY_WAIT);
    let probes = stream::iter(table.workspaces.values().cloned());
    let probes = probes.map(move |workspace| can_serve(workspace, freshness)).boxed();
    probes.buffer_unordered(PROBED_AT_ONCE).any(ready).await
}

/// A manager asks for a token only when one is wanted, and a gateway that is not ready gets no
/// requests. So an idle workspace counts as ready, and during a fault the probe itself wants a token.
async fn can_serve(workspace: Arc<Workspace>, freshness: Freshness) -> bool {
    // Lets calls through while the probe goes over thousands of workspaces that are all down.
    consume_budget().await;
    let health = Health::of(&workspace, freshness).await;
    if health.state() != State::Unavailable {
        return true;
    }
    // An unused workspace will be idle again when its store is back, and needs no token for that.
    if health.is_store_unreadable() {
        return false;
    }
    // While Clear refuses every call, only a call can show that it has stopped.
    if health.status.last_error().is_some_and(|error| error.kind() == ErrorKind::Refused) {
        return true;
    }
    let tokens = &workspace.serving().session.tokens;
    let live_token = Box::pin(async {
        let token = tokens.token().await?;
        // The manager goes on offering a dead token until it has another.
        match tokens.status().state() {
            State::Unavailable => tokens.report_refused(&token).await,
            _ => Ok(token),
        }
    });
    matches!(timeout_at(freshness.deadline, live_token).await, Ok(Ok(_)))
}

async fn status(table: &KeyTable, visible: Vec<&Arc<Workspace>>) -> Value {
    let all = healths(table, table.workspaces.values().collect()).await;
    if let [only] = &all[..] {
        return only.to_json();
    }
    let count = |state| all.iter().filter(|health| health.state() == state).count();
    let states = BTreeMap::from(STATES.map(|state| (state.to_string(), count(state))));
    let shown = healths(table, visible).await;
    json!({ "states": states, "workspaces": shown.iter().map(Health::to_json).collect::<Value>() })
}

async fn metrics(table: &KeyTable, visible: Vec<&Arc<Workspace>>, recorder: &Recorder) -> String {
    let are_few = table.workspaces.len() <= FEW_WORKSPACES;
    for (workspace, health) in visible.iter().zip(healths(table, visible.clone()).await) {
        set_gauges(workspace.name().into(), &health);
        // The alerts compare a workspace's failures with its calls, so those of a workspace in use
        // start at 0 in any case. Prometheus would miss the first failure of a series that began at 1.
        if are_few || workspace.serving().session.tokens.status().state() != State::Idle {
            start_counters(workspace, ANSWERS, "status", &STATUS_CLASSES);
        }
        if are_few && workspace.current.session.definition.is_from_file() {
            start_counters(workspace, WORKSPACE_REQUESTS, "outcome", &Outcome::NAMES);
        }
    }
    let names = visible.iter().map(|workspace| workspace.name());
    recorder.render(names, |metric| are_few || metric == ANSWERS)
}

fn start_counters(
    workspace: &Workspace,
    metric: &'static str,
    label: &'static str,
    values: &[&'static str],
) {
    let name = Arc::<str>::from(workspace.name());
    for key in &workspace.current.credentials.keys {
        let key = Arc::<str>::from(key.name.as_str());
        for &value in values {
            counter!(metric, "workspace" => name.clone(), "key" => key.clone(), label => value)
                .increment(0);
        }
    }
}

fn set_gauges(name: Arc<str>, health: &Health) {
    for state in STATES {
        gauge!(WORKSPACE_STATE, "workspace" => name.clone(), "state" => state.to_string())
            .set(u8::from(state == health.state()));
    }
    // The library sets these two only once a manager is in use, and during a handover two managers of
    // one name would overwrite each other's values.
    if !health.is_store_unreadable() {
        let expiry =
            health.status.expires_at().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
        gauge!("clear_auth_token_expiry_timestamp_seconds", "manager" => name.clone())
            .set(expiry.unwrap_or_default());
        gauge!("clear_auth_quota_left", "manager" => name).set(health.status.quota_left());
    }
}

async fn healths(table: &KeyTable, workspaces: Vec<&Arc<Workspace>>) -> Vec<Health> {
    let freshness = freshness(table, STATUS_WAIT);
    join_all(workspaces.into_iter().map(|workspace| Health::of(workspace, freshness))).await
}

fn freshness(table: &KeyTable, wait: Duration) -> Freshness {
    let max_age = MAX_AGE_PER_WORKSPACE * table.workspaces.len() as u32;
    Freshness { max_age, deadline: Instant::now() + wait }
}
