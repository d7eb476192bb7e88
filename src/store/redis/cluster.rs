//! Finds the node of a cluster that has a key.
//!
//! Any node says where a key lives, so a key's first command goes to whichever answers, the entry,
//! and follows its redirection. The owner is remembered until it fails or redirects again.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
};

use redis::{Cmd, Value};
use tower::BoxError;

use super::node::{Dialer, Node, explain};
use crate::{
    store::remote::{Host, Link, first_to_answer},
    util::sync::lock,
};

/// Nodes disagree only briefly, and a key that is being moved takes two.
const REDIRECTIONS: usize = 5;

pub(super) struct Cluster {
    dialer: Dialer,
    entry: Link<Node>,
    nodes: Mutex<HashMap<Host, Arc<Link<Node>>>>,
    owners: Mutex<HashMap<String, Host>>,
}

enum Reply {
    Value(Value),
    Moved(Host),
    /// The key is being moved, and only this command is to follow it.
    Ask(Host),
}

impl Cluster {
    pub fn new(seeds: Vec<Host>, dialer: Dialer) -> Self {
        let (members, to_entry) = (Arc::default(), dialer.clone());
        let entry = Link::new(move || enter(seeds.clone(), Arc::clone(&members), to_entry.clone()));
        Self { dialer, entry, nodes: Mutex::default(), owners: Mutex::default() }
    }

    pub async fn attempt(&self, key: &str, command: &Cmd) -> Result<Value, BoxError> {
        let owner = lock(&self.owners).get(key).cloned();
        let mut reply = match owner {
            Some(owner) => self.send_to(&owner, command, false).await.inspect_err(|_| {
                lock(&self.owners).remove(key);
                // The entry may be that same node, and the next attempt is the last.
                self.entry.reset();
            })?,
            // If its runtime has stopped, the other connections are dead too.
            None => (self.entry.attempt(|node| send(node, command, false)).await)
                .inspect_err(|_| lock(&self.nodes).clear())?,
        };
        for _ in 0..REDIRECTIONS {
            reply = match reply {
                Reply::Value(value) => return Ok(value),
                Reply::Ask(host) => self.send_to(&host, command, true).await?,
                Reply::Moved(host) => {
                    let reply = self.send_to(&host, command, false).await?;
                    lock(&self.owners).insert(key.to_owned(), host);
                    reply
                }
            };
        }
        Err("its nodes disagree about which of them has the key".into())
    }

    async fn send_to(&self, host: &Host, command: &Cmd, asking: bool) -> Result<Reply, BoxError> {
        let new = || Arc::new(self.dialer.clone().link(host.clone()));
        let link = lock(&self.nodes).entry(host.clone()).or_insert_with(new).clone();
        let reply = link.attempt(|node| send(node, command, asking)).await;
        reply.map_err(|error| format!("its node {host}: {error}").into())
    }
}

async fn send(mut node: Node, command: &Cmd, asking: bool) -> Result<Reply, BoxError> {
    let result = if asking {
        let mut pipeline = redis::pipe();
        pipeline.ignore_errors().cmd("ASKING").ignore().add_command(command.clone());
        let replies = pipeline.query_async::<Vec<Value>>(&mut node.connection).await;
        replies.and_then(|mut replies| replies.pop().unwrap_or(Value::Nil).extract_error())
    } else {
        node.query(command).await
    };
    let error = match result {
        Ok(value) => return Ok(Reply::Value(value)),
        Err(error) => error,
    };
    // Such as `3999 10.0.0.7:6379`.
    let target = error.detail().and_then(|detail| {
        let (name, port) = detail.split_once(' ')?.1.rsplit_once(':')?;
        Some(announced(name, port.parse().ok()?, &node))
    });
    match (error.code(), target) {
        (Some("MOVED"), Some(host)) => Ok(Reply::Moved(host)),
        (Some("ASK"), Some(host)) => Ok(Reply::Ask(host)),
        _ => Err(explain(error)),
    }
}

/// Connects to any node, and learns of the others, so that the URL's own may all be gone next time.
async fn enter(
    mut hosts: Vec<Host>,
    members: Arc<Mutex<Vec<Host>>>,
    dialer: Dialer,
) -> Result<Node, BoxError> {
    for member in lock(&members).iter() {
        if !hosts.contains(member) {
            hosts.push(member.clone());
        }
    }
    let node = first_to_answer(hosts, |host| dialer.connect(host)).await?;
    // An ACL may forbid this, which leaves the URL's hosts.
    if let Ok(ranges) = node.query::<Vec<Vec<Value>>>(redis::cmd("CLUSTER").arg("SLOTS")).await {
        let member = |value: &Value| match value.as_sequence()? {
            [Value::BulkString(name), Value::Int(port), ..] => {
                Some(announced(std::str::from_utf8(name).ok()?, (*port).try_into().ok()?, &node))
            }
            _ => None,
        };
        *lock(&members) = ranges.iter().flatten().filter_map(member).collect();
    }
    Ok(node)
}

/// A node that is announced with no name is on the host of the one that spoke.
fn announced(name: &str, port: u16, speaker: &Node) -> Host {
    let name = if matches!(name, "" | "?") { &speaker.host.name } else { name };
    Host { name: name.trim_matches(['[', ']']).to_owned(), port }
}
