//! The nodes of a cluster that we know of, and which of them to connect to.
//!
//! The URL names a few nodes, and each connection tells us the rest. So the store outlives the
//! replacement of every node in its URL.

use std::sync::{Arc, Mutex};

use redis::Value;
use tower::BoxError;

use super::node::{Dialer, Node};
use crate::{
    store::remote::{Host, first_to_answer, within_reply_timeout},
    util::sync::lock,
};

const SLOTS: i64 = 16384;

pub(super) struct Members {
    dialer: Dialer,
    /// The URL's hosts, which are never forgotten.
    seeds: Vec<Host>,
    /// The seeds and the nodes that we have learnt of, in the order in which they are tried.
    known: Mutex<Vec<Host>>,
}

impl Members {
    pub fn new(seeds: Vec<Host>, dialer: Dialer) -> Self {
        Self { dialer, known: Mutex::new(seeds.clone()), seeds }
    }

    pub async fn connect_to_any(self: Arc<Self>) -> Result<Node, BoxError> {
        let known = lock(&self.known).clone();
        let is_only_host = known.len() == 1;
        first_to_answer(known, |host| self.connect(host, is_only_host)).await
    }

    /// Moves a node that has failed a command to the end of the list. A node that is cut off from
    /// the cluster still accepts connections, and would otherwise be picked every time.
    pub fn try_last(&self, host: &Host) {
        lock(&self.known).sort_by_key(|known| known == host);
    }

    async fn connect(&self, host: Host, is_only_host: bool) -> Result<Node, BoxError> {
        let node = self.dialer.connect(host).await?;
        let mut command = redis::cmd("CLUSTER");
        match within_reply_timeout(node.query::<Vec<Vec<Value>>>(command.arg("SLOTS"))).await? {
            Ok(ranges) if ranges.is_empty() => {
                return Err(
                    "it knows no slots, so it has left the cluster or not yet joined".into()
                );
            }
            Ok(ranges) => self.learn(&ranges, &node),
            // It would take the key for itself, and the fleet would have two records.
            Err(error) if error.to_string().contains("cluster support") && !is_only_host => {
                return Err("it is not part of a cluster".into());
            }
            // An ACL may forbid the command. That leaves us with the nodes that we know.
            Err(_) => {}
        }
        Ok(node)
    }

    /// Each range is its first slot, its last slot, and then the nodes that serve it.
    fn learn(&self, ranges: &[Vec<Value>], speaker: &Node) {
        let member = |value: &Value| match value.as_sequence()? {
            [Value::BulkString(name), Value::Int(port), ..] => {
                Some(announced(std::str::from_utf8(name).ok()?, (*port).try_into().ok()?, speaker))
            }
            _ => None,
        };
        let size = |range: &Vec<Value>| match range[..] {
            [Value::Int(first @ 0..SLOTS), Value::Int(last @ 0..SLOTS), ..] => last - first + 1,
            _ => 0,
        };
        let members: Vec<Host> = ranges.iter().flatten().filter_map(member).collect();
        let mut known = lock(&self.known);
        // A node that knows only some of the slots knows only some of the members.
        if ranges.iter().map(size).sum::<i64>() == SLOTS {
            known.retain(|host| self.seeds.contains(host) || members.contains(host));
        }
        for member in members {
            if !known.contains(&member) {
                known.push(member);
            }
        }
    }
}

/// The host that `speaker` means by an address. One with no name is on the speaker's own machine.
pub(super) fn announced(name: &str, port: u16, speaker: &Node) -> Host {
    let name = if matches!(name, "" | "?") { &speaker.host.name } else { name };
    Host { name: name.trim_matches(['[', ']']).to_owned(), port }
}
