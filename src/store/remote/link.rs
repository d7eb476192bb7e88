//! One connection for many callers, opened on first use and replaced when it fails or goes silent.
//!
//! A connection's tasks run on the runtime of the caller who opened it. If that runtime is dropped
//! or left undriven, the connection looks dead to the others, and they replace it like any other.
//! No caller holds a lock or a permit while it waits, so none can hold up the rest.

use std::{
    sync::{
        Arc, Mutex,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use futures_util::future::BoxFuture;
use tokio::{sync::watch, task::AbortHandle};
use tower::BoxError;

use crate::{
    error,
    store::timeout::{Progress, REPLY_TIMEOUT},
    util::{sync::lock, untrusted},
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// How the error for a silent server starts.
pub(crate) const SILENCE: &str = "no answer";

type Connect<C> = dyn Fn() -> BoxFuture<'static, Result<C, BoxError>> + Send + Sync;

pub(crate) struct Link<C> {
    connect: Arc<Connect<C>>,
    current: Mutex<Option<Arc<Slot<C>>>>,
}

/// One connection, from the first wish for it.
struct Slot<C> {
    /// How the first dial to end did so.
    outcome: watch::Sender<Option<Result<C, String>>>,
    dials_started: AtomicU64,
    dials_overdue: AtomicU64,
    answers: Progress,
}

/// Tries again, because a connection that sat idle may have died unnoticed.
pub(crate) async fn twice<T, F>(attempt: impl Fn() -> F) -> Result<T, String>
where
    F: Future<Output = Result<T, BoxError>>,
{
    match attempt().await.ok() {
        Some(value) => Ok(value),
        None => attempt().await.map_err(|error| error::flatten(&*error)),
    }
}

impl<C: Clone + Send + Sync + 'static> Link<C> {
    pub fn new<F>(connect: impl Fn() -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<C, BoxError>> + Send + 'static,
    {
        Self { connect: Arc::new(move || Box::pin(connect())), current: Mutex::default() }
    }

    /// Runs `exchange` on the connection, which is given up if that fails.
    pub async fn attempt<T, F>(&self, exchange: impl FnOnce(C) -> F) -> Result<T, BoxError>
    where
        F: Future<Output = Result<T, BoxError>>,
    {
        let slot = self.slot();
        let exchange = exchange(self.connection(&slot).await?);
        let result = slot.answers.wait(REPLY_TIMEOUT, exchange).await.ok();
        if let Some(Ok(_)) = result {
            slot.answers.advance();
        } else {
            lock(&self.current).take_if(|current| Arc::ptr_eq(current, &slot));
        }
        result.unwrap_or_else(|| Err(silence()))
    }

    /// Makes the next caller connect afresh, unless that is under way.
    #[cfg(feature = "redis")]
    pub fn reset(&self) {
        lock(&self.current).take_if(|slot| slot.outcome.borrow().is_some());
    }

    fn slot(&self) -> Arc<Slot<C>> {
        let mut current = lock(&self.current);
        current.take_if(|slot| matches!(*slot.outcome.borrow(), Some(Err(_))));
        let new = || Slot {
            outcome: watch::Sender::new(None),
            dials_started: AtomicU64::new(0),
            dials_overdue: AtomicU64::new(0),
            answers: Progress::default(),
        };
        current.get_or_insert_with(|| Arc::new(new())).clone()
    }

    /// An overdue dial may be slow, or may never end. So it goes on, and another starts beside it.
    async fn connection(&self, slot: &Arc<Slot<C>>) -> Result<C, BoxError> {
        let mut outcome = slot.outcome.subscribe();
        let dial = slot.dials_overdue.load(Relaxed) + 1;
        if outcome.borrow().is_none() && slot.dials_started.fetch_max(dial, Relaxed) < dial {
            self.dial(slot.clone());
        }
        let ended = async { outcome.wait_for(Option::is_some).await.ok()?.clone() };
        match slot.answers.wait(REPLY_TIMEOUT, ended).await.ok().flatten() {
            Some(result) => Ok(result?),
            None => {
                slot.dials_overdue.fetch_max(dial, Relaxed);
                Err(silence())
            }
        }
    }

    /// In a task, so that a connection which is too slow for this caller is there for the next.
    fn dial(&self, slot: Arc<Slot<C>>) {
        let connect = self.connect.clone();
        tokio::spawn(async move {
            let result = untrusted::bounded(CONNECT_TIMEOUT, async { connect().await }).await;
            let result = result.map_err(|error| error::flatten(&*error));
            slot.outcome.send_modify(|outcome| _ = outcome.get_or_insert(result));
        });
    }
}

fn silence() -> BoxError {
    format!("{SILENCE} within {REPLY_TIMEOUT:?}").into()
}

/// A task that ends with its connection. Left alone, it could wait on a silent socket for ever.
pub(crate) struct Task(AbortHandle);

impl Task {
    pub fn spawn(work: impl Future<Output: Send> + Send + 'static) -> Self {
        Self(tokio::spawn(work).abort_handle())
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        self.0.abort();
    }
}
