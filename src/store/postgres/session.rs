//! Shares one connection among many callers, by sending their calls in batches.
//!
//! One query is out at a time, as poolers expect. The calls that arrive meanwhile go together in the
//! next query, and a lone call waits for none.
//!
//! The batching is for speed. Without it, every workspace would wait for every other's round trips
//! and commits. docs/internals/measurements.md has what it saves.

use std::{collections::HashSet, sync::Arc};

use tokio::sync::{mpsc, oneshot};
use tokio_postgres::Client;
use tower::BoxError;

use super::sql::{Swap, Table};
use crate::store::{Snapshot, remote::Task};

/// Keeps a statement under a megabyte or so, and its time well inside the limit for a reply.
const BATCH: usize = 200;

type Reply<T> = oneshot::Sender<Result<T, String>>;

enum Call {
    Load(String, Reply<Snapshot>),
    Swap(Swap, Reply<bool>),
}

#[derive(Clone)]
pub(super) struct Session {
    calls: mpsc::UnboundedSender<Call>,
    _tasks: Arc<[Task; 2]>,
}

impl Session {
    pub fn start(client: Client, driver: Task, table: Table) -> Self {
        let (calls, queue) = mpsc::unbounded_channel();
        Self { calls, _tasks: Arc::new([driver, Task::spawn(serve(client, table, queue))]) }
    }

    pub async fn load(self, key: String) -> Result<Snapshot, BoxError> {
        self.call(|reply| Call::Load(key, reply)).await
    }

    pub async fn swap(self, swap: Swap) -> Result<bool, BoxError> {
        self.call(|reply| Call::Swap(swap, reply)).await
    }

    async fn call<T>(&self, call: impl FnOnce(Reply<T>) -> Call) -> Result<T, BoxError> {
        let (reply, answer) = oneshot::channel();
        // If the task has ended, the call is dropped with its reply's sender, which fails the wait.
        let _ = self.calls.send(call(reply));
        Ok(answer.await.map_err(|_| "connection closed")??)
    }
}

async fn serve(client: Client, table: Table, mut queue: mpsc::UnboundedReceiver<Call>) {
    let mut calls = Vec::new();
    while !calls.is_empty() || queue.recv_many(&mut calls, BATCH).await > 0 {
        let (mut loads, mut swaps) = (Batch::default(), Batch::default());
        let mut swapped = HashSet::new();
        for call in std::mem::take(&mut calls) {
            match call {
                Call::Load(key, reply) => loads.push(key, reply),
                Call::Swap(swap, reply) if swapped.insert(swap.key.clone()) => {
                    swaps.push(swap, reply)
                }
                // A statement may change a row only once, so this waits for the next batch.
                second_swap => calls.push(second_swap),
            }
        }
        if !swaps.calls.is_empty() {
            answer(table.swap(&client, &swaps.calls).await, swaps.replies);
        }
        if !loads.calls.is_empty() {
            answer(table.load(&client, &loads.calls).await, loads.replies);
        }
    }
}

struct Batch<C, T> {
    calls: Vec<C>,
    replies: Vec<Reply<T>>,
}

impl<C, T> Default for Batch<C, T> {
    fn default() -> Self {
        Self { calls: Vec::new(), replies: Vec::new() }
    }
}

impl<C, T> Batch<C, T> {
    /// Leaves out a call whose caller has given up.
    fn push(&mut self, call: C, reply: Reply<T>) {
        if !reply.is_closed() {
            self.calls.push(call);
            self.replies.push(reply);
        }
    }
}

fn answer<T>(result: Result<Vec<T>, BoxError>, replies: Vec<Reply<T>>) {
    match result {
        Ok(values) => {
            replies.into_iter().zip(values).for_each(|(to, value)| _ = to.send(Ok(value)))
        }
        Err(error) => replies.into_iter().for_each(|to| _ = to.send(Err(error.to_string()))),
    }
}
