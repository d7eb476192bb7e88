//! The paths under `/-/`, for health checks and Prometheus. They need no key and show no secret.
//!
//! They are served on the main address and, alone, on `--monitor-listen`. Every program can reach
//! the main address, and a list of workspaces is a list of the group's companies. So with several
//! workspaces, a caller there is shown totals and only the workspace of its own key.

use std::{
    collections::{BTreeMap, HashSet},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, UNIX_EPOCH},
};

use clear_auth::State;
use futures_util::{StreamExt, future::join_all, stream};
use http::{Method, Request, StatusCode};
use metrics_exporter_prometheus::{Matcher, PrometheusBuilder, PrometheusHandle};
use serde_json::{Value, json};
use tokio::time::{Instant, timeout_at};

use crate::failure::Failure;
use crate::serve::{
    reply::{Answer, Outcome},
    workspaces::{Freshness, Health, KeyTable, Workspace},
};

/// For the time that requests wait for a token, in seconds.
const WAIT_BUCKETS: [f64; 8] = [0.01, 0.05, 0.25, 1.0, 2.5, 5.0, 10.0, 30.0];
/// For the time that requests take, in seconds.
const DURATION_BUCKETS: [f64; 14] =
    [0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0, 120.0];
/// How often the histograms' samples are sorted into buckets. That visits every workspace's histogram
/// on the serving thread, and so holds up requests.
const UPKEEP_INTERVAL: Duration = Duration::from_secs(5);

/// Within the second that a Kubernetes probe allows by default.
const READY_WAIT: Duration = Duration::from_millis(500);
/// Within the 10 s that Prometheus allows by default.
const STATUS_WAIT: Duration = Duration::from_secs(5);
/// One workspace that can be served makes the gateway ready, so a probe looks at a few at a time.
const PROBED_AT_ONCE: usize = 8;
/// A status from the store is kept for this long times the number of workspaces. However often
/// these paths are called, they then cost the stores no more than 200 reads a second.
const MAX_AGE_PER_WORKSPACE: Duration = Duration::from_millis(5);

const STATES: [State; 5] =
    [State::Idle, State::Ready, State::Refreshing, State::Degraded, State::Unavailable];
/// The labels whose value is a workspace's name: the library's, and the gateway's.
const NAME_LABELS: [&str; 2] = ["manager=\"", "workspace=\""];

pub struct Monitoring {
    metrics: PrometheusHandle,
    stopping: AtomicBool,
}

#[derive(Clone, Copy)]
pub enum Page {
    Live,
    Ready,
    Status,
    Metrics,
}

/// Whose names and details a caller may see.
#[derive(Clone, Copy)]
pub enum Audience<'a> {
    /// A caller on the monitoring address.
    Operator,
    /// A caller on the main address, with the workspace of its key.
    Program(Option<&'a Workspace>),
}

impl Page {
    pub fn of<B>(request: &Request<B>) -> Option<Self> {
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

impl Audience<'_> {
    fn may_see(self, name: &str, routes: &KeyTable) -> bool {
        match self {
            Self::Program(own) if routes.workspaces.len() > 1 => {
                own.is_some_and(|it| it.name() == name)
            }
            _ => true,
        }
    }
}

impl Monitoring {
    /// Installs the process's metrics recorder.
    pub fn install() -> Result<Self, Failure> {
        let duration = Matcher::Full("clear_auth_gateway_request_duration_seconds".to_owned());
        let metrics = PrometheusBuilder::new()
            .set_buckets(&WAIT_BUCKETS)
            .and_then(|builder| builder.set_buckets_for_metric(duration, &DURATION_BUCKETS))
            .and_then(PrometheusBuilder::install_recorder)
            .map_err(|error| Failure::other(format!("cannot record metrics: {error}")))?;
        // Without upkeep, a histogram that nobody scrapes would keep every sample.
        let handle = metrics.clone();
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(UPKEEP_INTERVAL).await;
                handle.run_upkeep();
            }
        });
        Ok(Self { metrics, stopping: false.into() })
    }

    /// Makes `/-/ready` fail from now on.
    pub fn set_stopping(&self) {
        self.stopping.store(true, Relaxed);
    }

    pub async fn answer(&self, page: Page, routes: &KeyTable, audience: Audience<'_>) -> Answer {
        let plain = |status, text: &str| {
            Answer::own(Outcome::Monitoring, status, "text/plain", format!("{text}\n"))
        };
        match page {
            Page::Live => plain(StatusCode::OK, "live"),
            Page::Ready if self.stopping.load(Relaxed) => {
                plain(StatusCode::SERVICE_UNAVAILABLE, "the gateway is stopping")
            }
            Page::Ready if is_ready(routes).await => plain(StatusCode::OK, "ready"),
            Page::Ready => {
                plain(StatusCode::SERVICE_UNAVAILABLE, "there is no token; /-/status says why")
            }
            Page::Status => {
                Answer::json(Outcome::Monitoring, StatusCode::OK, &status(routes, audience).await)
            }
            Page::Metrics => {
                let text = self.metrics(routes, audience).await;
                Answer::own(Outcome::Monitoring, StatusCode::OK, "text/plain; version=0.0.4", text)
            }
        }
    }

    async fn metrics(&self, routes: &KeyTable, audience: Audience<'_>) -> String {
        let visible = routes.workspaces.values().filter(|it| audience.may_see(it.name(), routes));
        let healths = healths(visible, routes).await;

        // Written by hand, since five gauges for each workspace would stay in the recorder for good.
        let mut text = "# TYPE clear_auth_gateway_workspace_state gauge\n".to_owned();
        for health in &healths {
            set_library_gauges(health);
            for state in STATES {
                let (name, value) = (health.status.name(), u8::from(state == health.state()));
                text += &format!(
                    "clear_auth_gateway_workspace_state{{workspace=\"{name}\",state=\"{state}\"}} {value}\n"
                );
            }
        }
        // This also leaves out the series of removed workspaces, which would keep alerts firing.
        let names: HashSet<&str> = healths.iter().map(|it| it.status.name()).collect();
        let recorded = self.metrics.render();
        let lines = recorded.split_inclusive('\n');
        text.push('\n');
        text.extend(
            lines.filter(|line| workspace_in(line).is_none_or(|name| names.contains(name))),
        );
        text
    }
}

/// The gateway is ready if any workspace can be served. One company's fault must not take the
/// gateway away from the others.
async fn is_ready(routes: &KeyTable) -> bool {
    let freshness = freshness(routes, READY_WAIT);
    let probes: Vec<_> = routes.workspaces.values().map(|it| can_serve(it, freshness)).collect();
    stream::iter(probes).buffer_unordered(PROBED_AT_ONCE).any(std::future::ready).await
}

/// A manager asks for a token only when one is wanted, and a gateway that is not ready gets no
/// requests. So an idle workspace counts as ready, and during a fault the probe itself wants a token.
async fn can_serve(workspace: &Workspace, freshness: Freshness) -> bool {
    let health = Health::of(workspace, freshness).await;
    if health.state() != State::Unavailable {
        return true;
    }
    // An unused workspace will be idle again when its store is back, and needs no token for that.
    if health.is_store_unreadable() {
        return false;
    }
    let token = Box::pin(workspace.serving().session.tokens.token());
    matches!(timeout_at(freshness.deadline, token).await, Ok(Ok(_)))
}

async fn status(routes: &KeyTable, audience: Audience<'_>) -> Value {
    let healths = healths(routes.workspaces.values(), routes).await;
    if let [only] = &healths[..] {
        return only.to_json();
    }
    let count = |state| healths.iter().filter(|it| it.state() == state).count();
    let states = BTreeMap::from(STATES.map(|state| (state.to_string(), count(state))));
    let visible = healths.iter().filter(|it| audience.may_see(it.status.name(), routes));
    json!({ "states": states, "workspaces": visible.map(Health::to_json).collect::<Value>() })
}

async fn healths(
    workspaces: impl Iterator<Item = &Arc<Workspace>>,
    routes: &KeyTable,
) -> Vec<Health> {
    let freshness = freshness(routes, STATUS_WAIT);
    join_all(workspaces.map(|it| Health::of(it, freshness))).await
}

fn freshness(routes: &KeyTable, wait: Duration) -> Freshness {
    let max_age = MAX_AGE_PER_WORKSPACE * routes.workspaces.len() as u32;
    Freshness { max_age, deadline: Instant::now() + wait }
}

/// The library sets these two only once a manager is in use, and during a handover two managers of
/// one name would overwrite each other's values.
fn set_library_gauges(health: &Health) {
    if health.is_store_unreadable() {
        return;
    }
    let (status, label) = (&health.status, [("manager", health.status.name().to_owned())]);
    let expiry = status.expires_at().and_then(|it| it.duration_since(UNIX_EPOCH).ok());
    metrics::gauge!("clear_auth_token_expiry_timestamp_seconds", &label)
        .set(expiry.unwrap_or_default());
    metrics::gauge!("clear_auth_quota_left", &label).set(status.quota_left());
}

/// The workspace that a line of Prometheus text is about. Names hold no quotes.
fn workspace_in(line: &str) -> Option<&str> {
    NAME_LABELS.into_iter().find_map(|label| line.split_once(label)?.1.split('"').next())
}
