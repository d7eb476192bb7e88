//! The contents of `/-/status` and `/-/metrics`. `visible` is the workspaces that the caller may see.

use std::{
    collections::{BTreeMap, HashSet},
    sync::Arc,
    time::{Duration, UNIX_EPOCH},
};

use clear_auth::State;
use futures_util::future::join_all;
use metrics::gauge;
use serde_json::{Value, json};

use super::{
    metric_names::{ANSWERS, WORKSPACE_STATE, start_answers, start_outcomes},
    recorder::Recorder,
};
use crate::serve::workspaces::{Freshness, Health, KeyTable, Workspace};

/// Within the 10 s that Prometheus allows by default.
const WAIT: Duration = Duration::from_secs(5);
/// Up to this many workspaces, every counter is shown from 0. With more, the zeros would be most of a
/// scrape, so they are left out, except in the answer counters of a key that has been used.
const FEW_WORKSPACES: usize = 100;

const STATES: [State; 5] =
    [State::Idle, State::Ready, State::Refreshing, State::Degraded, State::Unavailable];

pub async fn status(table: &KeyTable, visible: Vec<&Arc<Workspace>>) -> Value {
    let all = healths(table, table.workspaces.values().collect()).await;
    if let [only] = &all[..] {
        return only.to_json();
    }
    let count = |state| all.iter().filter(|health| health.state() == state).count();
    let states = BTreeMap::from(STATES.map(|state| (state.to_string(), count(state))));
    let visible: HashSet<_> = visible.iter().map(|workspace| workspace.name()).collect();
    let shown =
        table.workspaces.keys().zip(&all).filter(|(name, _)| visible.contains(name.as_str()));
    let shown: Value = shown.map(|(_, health)| health.to_json()).collect();
    json!({ "states": states, "workspaces": shown })
}

pub async fn metrics(
    table: &KeyTable,
    visible: Vec<&Arc<Workspace>>,
    recorder: &Recorder,
) -> String {
    let are_few = table.workspaces.len() <= FEW_WORKSPACES;
    for (workspace, health) in visible.iter().zip(healths(table, visible.clone()).await) {
        set_gauges(workspace.name().into(), &health);
        if are_few {
            start_counters(workspace);
        }
    }
    let names = visible.iter().map(|workspace| workspace.name());
    recorder.render(names, |metric| are_few || metric == ANSWERS)
}

fn start_counters(workspace: &Workspace) {
    for key in &workspace.current.credentials.keys {
        start_answers(workspace.name(), &key.name);
        if workspace.current.definition.is_from_file() {
            start_outcomes(workspace.name(), &key.name);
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
    let freshness = Freshness::new(table.workspaces.len(), WAIT);
    join_all(workspaces.into_iter().map(|workspace| Health::of(workspace, freshness))).await
}
