//! Finds the primary through Sentinel, and notices when another takes its place.
//!
//! After a planned failover the old primary takes writes for some seconds more, and then loses them.
//! No error shows this, so a Sentinel is asked again every second.

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use redis::{Cmd, RedisConnectionInfo, Value};
use tokio::time::{sleep, timeout};
use tower::BoxError;

use super::node::{Dialer, Node, explain};
use crate::store::remote::{Host, Task, first_to_answer, within_reply_timeout};

const POLL: Duration = Duration::from_secs(1);

pub(super) struct Sentinels {
    hosts: Vec<Host>,
    service: String,
    to_sentinel: Dialer,
    to_primary: Dialer,
}

#[derive(Clone)]
pub(super) struct Primary {
    node: Node,
    successor: Arc<OnceLock<Host>>,
    _watcher: Arc<Task>,
}

impl Primary {
    pub async fn query(self, command: &Cmd) -> Result<Value, BoxError> {
        let host = &self.node.host;
        if let Some(successor) = self.successor.get() {
            return Err(format!("the primary has moved from {host} to {successor}").into());
        }
        self.node.query(command).await.map_err(|error| format!("{host}: {}", explain(error)).into())
    }
}

impl Sentinels {
    pub fn new(
        hosts: Vec<Host>,
        service: String,
        logins: Vec<RedisConnectionInfo>,
        to_primary: Dialer,
    ) -> Self {
        let mut to_sentinel = to_primary.clone();
        to_sentinel.logins = logins;
        Self { hosts, service, to_sentinel, to_primary }
    }

    /// A Sentinel that is cut off from the others names an old primary. So a Sentinel counts as having
    /// answered only once its primary has, and otherwise the next Sentinel is asked.
    pub async fn connect(self: Arc<Self>) -> Result<Primary, BoxError> {
        let through = |host| async {
            let (sentinel, primary) = self.ask_at(host).await?;
            let node = self.log_in(primary.clone()).await;
            Ok((sentinel, node.map_err(|error| format!("its primary {primary}: {error}"))?))
        };
        let (sentinel, node) = first_to_answer(self.hosts.clone(), through).await?;
        let successor = Arc::new(OnceLock::new());
        let watcher = Task::spawn(self.watch(sentinel, node.host.clone(), successor.clone()));
        Ok(Primary { node, successor, _watcher: Arc::new(watcher) })
    }

    async fn log_in(&self, host: Host) -> Result<Node, BoxError> {
        let node = self.to_primary.connect(host).await?;
        // An ACL may forbid ROLE. A replica then fails at the first write instead.
        let role = within_reply_timeout(node.query::<Vec<Value>>(&redis::cmd("ROLE"))).await?;
        let role = role.unwrap_or_default();
        match role.first() {
            Some(Value::BulkString(role)) if role != b"master" => Err("it is a replica".into()),
            _ => Ok(node),
        }
    }

    /// Sets `successor` once a Sentinel names another primary. While no Sentinel answers, the
    /// primary stays in use.
    async fn watch(
        self: Arc<Self>,
        mut sentinel: Node,
        primary: Host,
        successor: Arc<OnceLock<Host>>,
    ) {
        let mut named = primary.clone();
        while named == primary {
            sleep(POLL).await;
            if let Ok(Ok(host)) = timeout(POLL, self.ask(&sentinel)).await {
                named = host;
                continue;
            }
            // This Sentinel is slow or gone, so move to whichever answers first.
            if let Ok(answer) = first_to_answer(self.hosts.clone(), |host| self.ask_at(host)).await
            {
                (sentinel, named) = answer;
            }
        }
        let _ = successor.set(named);
    }

    async fn ask_at(&self, host: Host) -> Result<(Node, Host), BoxError> {
        let sentinel = self.to_sentinel.connect(host).await?;
        let primary = self.ask(&sentinel).await?;
        Ok((sentinel, primary))
    }

    async fn ask(&self, sentinel: &Node) -> Result<Host, BoxError> {
        let mut command = redis::cmd("SENTINEL");
        command.arg("GET-MASTER-ADDR-BY-NAME").arg(&self.service);
        match within_reply_timeout(sentinel.query(&command)).await? {
            Ok(Some((name, port))) => Ok(Host { name, port }),
            Ok(None) => Err("it monitors no service of that name".into()),
            Err(error) if error.code() == Some("NOAUTH") => {
                Err("it needs a password; give the right one as ?sentinel_password=…".into())
            }
            Err(error) if error.to_string().contains("unknown command") => {
                Err("it is no Sentinel; name the Sentinels, whose usual port is 26379".into())
            }
            Err(error) => Err(error.into()),
        }
    }
}
