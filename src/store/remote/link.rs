//! One connection for many callers, opened on first use and replaced when it fails or goes silent.
//!
//! A connection's tasks run on the runtime of the caller who opened it. If that runtime is dropped
//! or no longer driven, the connection looks silent to the other callers, and they replace it like
//! any other. No caller holds a lock or a permit while it waits, so none can hold up the rest.

use std::{
    fmt,
    sync::{Arc, Mutex},
    time::Duration,
};

use futures_util::future::BoxFuture;
use tokio::{runtime, sync::watch, task::AbortHandle};
use tower::BoxError;

use crate::{
    error,
    store::timeout::{Progress, REPLY_TIMEOUT},
    util::{sync::lock, untrusted},
};

/// A last resort. Each step of connecting has a shorter limit of its own, whose error says more.
const LONGEST_CONNECT: Duration = Duration::from_secs(150);

type Connect<C> = dyn Fn() -> BoxFuture<'static, Result<C, BoxError>> + Send + Sync;

pub(crate) struct Link<C> {
    connect: Arc<Connect<C>>,
    current: Mutex<Option<Arc<Slot<C>>>>,
}

/// One connection, which may still be opening.
struct Slot<C> {
    /// The connection, or why it could not be opened.
    outcome: watch::Sender<Option<Result<C, String>>>,
    /// The runtimes that have started to open it.
    connecting_on: Mutex<Vec<runtime::Id>>,
    replies: Progress,
}

/// A connection could not be opened, so nothing was sent.
#[derive(Debug)]
struct NotConnected(String);

/// Makes a second attempt if the first fails on an open connection, which may have died unnoticed
/// while it sat idle. A failure to connect is final, or its time limit would count twice.
pub(crate) async fn retry_once<T, F>(attempt: impl Fn() -> F) -> Result<T, String>
where
    F: Future<Output = Result<T, BoxError>>,
{
    match attempt().await {
        Ok(value) => return Ok(value),
        Err(error) if error.is::<NotConnected>() => return Err(error.to_string()),
        Err(_) => {}
    }
    attempt().await.map_err(|error| error::flatten(&*error))
}

impl<C: Clone + Send + Sync + 'static> Link<C> {
    /// `connect` must enforce its own time limit.
    pub fn new<F>(connect: impl Fn() -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<C, BoxError>> + Send + 'static,
    {
        Self { connect: Arc::new(move || Box::pin(connect())), current: Mutex::default() }
    }

    /// Runs `exchange` on the connection. If it fails, the next caller gets a new connection.
    pub async fn attempt<T, F>(&self, exchange: impl FnOnce(C) -> F) -> Result<T, BoxError>
    where
        F: Future<Output = Result<T, BoxError>>,
    {
        let slot = self.slot();
        let exchange = exchange(self.connection(&slot).await?);
        let result = slot.replies.wait(REPLY_TIMEOUT, exchange).await;
        if let Ok(Ok(_)) = result {
            slot.replies.advance();
        } else {
            lock(&self.current).take_if(|current| Arc::ptr_eq(current, &slot));
        }
        result?
    }

    /// Makes the next caller open a new connection, unless one is being opened already.
    #[cfg(feature = "redis")]
    pub fn reset(&self) {
        lock(&self.current).take_if(|slot| slot.outcome.borrow().is_some());
    }

    fn slot(&self) -> Arc<Slot<C>> {
        let mut current = lock(&self.current);
        current.take_if(|slot| matches!(*slot.outcome.borrow(), Some(Err(_))));
        let new = || Slot {
            outcome: watch::Sender::new(None),
            connecting_on: Mutex::default(),
            replies: Progress::default(),
        };
        current.get_or_insert_with(|| Arc::new(new())).clone()
    }

    /// Waits for the slot's connection.
    ///
    /// Callers on one runtime share one attempt to connect. A caller on another runtime starts its
    /// own, because the first runtime may have stopped, and its attempt would then never end or time
    /// out. Whichever attempt ends first fills the slot.
    async fn connection(&self, slot: &Arc<Slot<C>>) -> Result<C, BoxError> {
        let mut outcome = slot.outcome.subscribe();
        if outcome.borrow().is_none() {
            let runtime = runtime::Handle::try_current()?.id();
            let mut connecting_on = lock(&slot.connecting_on);
            if !connecting_on.contains(&runtime) {
                connecting_on.push(runtime);
                self.spawn_connect(slot.clone());
            }
        }
        let outcome = outcome.wait_for(Option::is_some).await?.clone();
        Ok(outcome.ok_or("connection closed")?.map_err(NotConnected)?)
    }

    /// In a task, so that the connection is there for the next caller if this one gives up.
    fn spawn_connect(&self, slot: Arc<Slot<C>>) {
        let connect = self.connect.clone();
        tokio::spawn(async move {
            let result = untrusted::bounded(LONGEST_CONNECT, async { connect().await }).await;
            let result = result.map_err(|error| error::flatten(&*error));
            slot.outcome.send_modify(|outcome| _ = outcome.get_or_insert(result));
        });
    }
}

impl fmt::Display for NotConnected {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for NotConnected {}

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
