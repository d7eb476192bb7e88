//! Finds the node of a cluster that has a key.
//!
//! Any member of a cluster says where a key lives. So a key's first command goes to the *entry*,
//! which is whichever member answers, and follows its redirection to the key's owner. The owner is
//! remembered until it fails or redirects again. [`members`](super::members) picks the entry.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
};

use redis::{Cmd, Value};
use tower::BoxError;

use super::{
    members::{Members, announced},
    node::{Dialer, Node, explain},
};
use crate::{
    store::remote::{Host, Link},
    util::sync::lock,
};

/// A key that is being moved takes two redirections, and nodes disagree about it only briefly.
const REDIRECTIONS: usize = 5;

pub(super) struct Cluster {
    dialer: Dialer,
    members: Arc<Members>,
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
        let members = Arc::new(Members::new(seeds, dialer.clone()));
        let candidates = members.clone();
        let entry = Link::new(move || candidates.clone().connect_to_any());
        Self { dialer, members, entry, nodes: Mutex::default(), owners: Mutex::default() }
    }

    pub async fn attempt(&self, key: &str, command: &Cmd) -> Result<Value, BoxError> {
        let owner = lock(&self.owners).get(key).cloned();
        let mut reply = match owner {
            Some(owner) => self.send_to(&owner, command, false).await.inspect_err(|_| {
                lock(&self.owners).remove(key);
                // The retry goes to the entry, which may be the node that has just failed. There is
                // only one retry, so it must not be spent on finding that out.
                self.entry.reset();
            })?,
            None => self.send_to_entry(command).await?,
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

    async fn send_to_entry(&self, command: &Cmd) -> Result<Reply, BoxError> {
        let mut entry = None;
        let reply = self.entry.attempt(|node| {
            entry = Some(node.host.clone());
            send(node, command, false)
        });
        reply.await.inspect_err(|_| {
            entry.inspect(|host| self.members.try_last(host));
            // The cause may be that the runtime which opened these connections has stopped. Then the
            // others are dead too, and the one retry would fail on them.
            lock(&self.nodes).clear();
        })
    }

    async fn send_to(&self, host: &Host, command: &Cmd, asking: bool) -> Result<Reply, BoxError> {
        let new = || Arc::new(self.dialer.clone().link(host.clone()));
        let link = lock(&self.nodes).entry(host.clone()).or_insert_with(new).clone();
        let reply = link.attempt(|node| send(node, command, asking)).await;
        reply.map_err(|error| {
            self.members.try_last(host);
            format!("its node {host}: {error}").into()
        })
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
    // A redirection gives the slot and its node, as in `3999 10.0.0.7:6379`.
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
