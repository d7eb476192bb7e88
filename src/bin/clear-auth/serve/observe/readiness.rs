//! Decides the answer of `/-/ready`.

use std::{future::ready, sync::Arc, time::Duration};

use clear_auth::{ErrorKind, State};
use futures_util::{StreamExt, stream};
use tokio::{task::coop::consume_budget, time::timeout_at};

use crate::serve::workspaces::{Freshness, Health, KeyTable, Workspace};

/// Within the second that a Kubernetes probe allows by default.
const WAIT: Duration = Duration::from_millis(500);
/// One workspace that can be served makes the gateway ready, so a probe looks at a few at a time.
const PROBED_AT_ONCE: usize = 8;

/// The gateway is ready if any workspace can be served. One company's fault must not take the
/// gateway away from the others.
pub async fn is_ready(table: &KeyTable) -> bool {
    let freshness = Freshness::new(table.workspaces.len(), WAIT);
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
