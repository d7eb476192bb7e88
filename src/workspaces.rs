//! The managers of a service that has many customers.
//!
//! A plain map of managers goes wrong in three ways. An idle customer's manager refreshes its token
//! for ever, and Clear emails the customer each time. A manager whose row has changed goes on filing
//! as the old workspace. And shutting a manager down to evict it fails its requests in flight.
//!
//! So [`Workspaces`] compares the settings at each `get`, and lets go of a manager only by dropping
//! its own clone. The manager then ends by itself, once its last request has.

use std::{
    collections::HashMap,
    fmt,
    sync::{Arc, Mutex, Weak},
    time::Duration,
};

use futures_util::future::join_all;
use tokio::{
    runtime::Handle,
    time::{Instant, sleep},
};

use crate::{
    error::Error,
    manager::{Status, Task, TokenManager},
    settings::Builder,
    util::{runtimes::TaskPerRuntime, sync::lock},
};

/// Shorter than a token's usual life, so that a lone call is seldom followed by a refresh.
const IDLE_TIMEOUT: Duration = Duration::from_secs(15 * 60);
/// A sweep looks at every manager, so sweeps are this far apart unless the idle time is very short.
const SWEEP_GAP: Duration = Duration::from_secs(1);

/// A [`TokenManager`] for each customer, built on first use and dropped when idle.
///
/// Call [`get`](Self::get) for each request, with what the customer's row says now, and do not keep
/// the manager. Clones share the managers.
///
/// # Example
///
/// ```
/// use clear_auth::{ClientBuilder, Workspaces};
///
/// # #[tokio::main] async fn main() -> Result<(), tower::BoxError> {
/// # let clear = clear_auth::testing::FakeClear::start().await?;
/// # let (base_url, secret, store) = (clear.url(), clear.secret(), clear_auth::store::open("")?);
/// let workspaces = Workspaces::new(move |builder| builder.store(store.clone()));
/// let client = ClientBuilder::per_request().build()?;
///
/// let tokens = workspaces.get("acme", base_url, secret)?;
/// let request = http::Request::get(tokens.url("/integration/v1/config/get")).extension(tokens);
/// let config: serde_json::Value = client.fetch_json(request.body(())?).await?;
/// # assert_eq!(config["active"], true);
/// workspaces.shutdown().await?;
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Workspaces {
    configure: Arc<dyn Fn(Builder) -> Builder + Send + Sync>,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    by_name: HashMap<String, Workspace>,
    /// The tasks of managers that were let go. One may still be serving a request or saving a token,
    /// and `shutdown` must wait for it.
    leaving: Vec<Weak<Task>>,
    idle_timeout: Duration,
    is_shut_down: bool,
    sweepers: TaskPerRuntime,
}

struct Workspace {
    base_url: String,
    secret: String,
    tokens: TokenManager,
    asked_at: Instant,
}

impl Workspaces {
    /// No managers yet. It needs no runtime.
    ///
    /// `configure` is given each new manager's builder, which has its name, base URL and secret. Give
    /// every builder a clone of one store, since clones share their connection. Without one, the
    /// managers share the process's memory store. They also share the built-in transport.
    pub fn new(configure: impl Fn(Builder) -> Builder + Send + Sync + 'static) -> Self {
        let state = State { idle_timeout: IDLE_TIMEOUT, ..State::default() };
        Self { configure: Arc::new(configure), state: Arc::new(Mutex::new(state)) }
    }

    /// Sets how long a manager is kept after the last [`get`](Self::get) for it. The default is
    /// 15 minutes. Set it before the first `get`.
    ///
    /// A dropped manager's token and count stay in the store, so coming back costs no token request
    /// while that token lasts.
    #[must_use]
    pub fn idle_timeout(self, timeout: Duration) -> Self {
        lock(&self.state).idle_timeout = timeout;
        self
    }

    /// The manager for the customer `name`, which is also its name in logs and metrics.
    ///
    /// If the base URL or the secret differs from last time, this is a new manager, which never uses
    /// the old one's token. It sends nothing and needs no runtime.
    ///
    /// # Errors
    ///
    /// As for [`Builder::build`].
    pub fn get(&self, name: &str, base_url: &str, secret: &str) -> Result<TokenManager, Error> {
        if let Some(tokens) = lock(&self.state).find(name, base_url, secret) {
            return Ok(tokens);
        }
        // `configure` is the user's code, so it runs without the lock.
        let built = (self.configure)(TokenManager::builder(base_url, secret).name(name)).build()?;
        // A sweeper must run wherever the manager's task does, even if `get` is called off a runtime.
        let state = Arc::downgrade(&self.state);
        built.task().on_start(move |runtime| start_sweeper(&state, runtime));

        let tokens = lock(&self.state).insert(name, base_url, secret, built);
        if let Ok(runtime) = Handle::try_current() {
            start_sweeper(&Arc::downgrade(&self.state), &runtime);
        }
        Ok(tokens)
    }

    /// Drops a customer's manager, if there is one. Its requests in flight are not disturbed.
    pub fn remove(&self, name: &str) {
        lock(&self.state).remove(name);
    }

    /// The status of each manager, in the order of their names. This keeps none from going idle.
    pub fn statuses(&self) -> Vec<Status> {
        let mut statuses: Vec<_> =
            lock(&self.state).by_name.values().map(|workspace| workspace.tokens.status()).collect();
        statuses.sort_by(|first, second| first.name().cmp(second.name()));
        statuses
    }

    /// [Shuts down](TokenManager::shutdown) every manager, with those that were dropped while a token
    /// was on its way and those that `get` builds later. Call it last before the process exits.
    ///
    /// # Errors
    ///
    /// The first error of any manager, once all have finished.
    pub async fn shutdown(&self) -> Result<(), Error> {
        let tasks: Vec<_> = {
            let mut state = lock(&self.state);
            state.is_shut_down = true;
            let kept = state.by_name.values().map(|workspace| workspace.tokens.task().clone());
            kept.chain(state.leaving.iter().filter_map(Weak::upgrade)).collect()
        };
        join_all(tasks.iter().map(|task| task.shutdown())).await.into_iter().collect()
    }
}

impl State {
    fn find(&mut self, name: &str, base_url: &str, secret: &str) -> Option<TokenManager> {
        let workspace = self.by_name.get_mut(name)?;
        (workspace.base_url == base_url && workspace.secret == secret).then(|| {
            workspace.asked_at = Instant::now();
            workspace.tokens.clone()
        })
    }

    /// Keeps `built`, unless another thread has built its equal meanwhile.
    fn insert(
        &mut self,
        name: &str,
        base_url: &str,
        secret: &str,
        built: TokenManager,
    ) -> TokenManager {
        if let Some(tokens) = self.find(name, base_url, secret) {
            return tokens;
        }
        if self.is_shut_down {
            built.task().forbid_requests();
        }
        self.remove(name);
        let (base_url, secret) = (base_url.to_owned(), secret.to_owned());
        let workspace =
            Workspace { base_url, secret, tokens: built.clone(), asked_at: Instant::now() };
        self.by_name.insert(name.to_owned(), workspace);
        built
    }

    fn remove(&mut self, name: &str) {
        let removed = self.by_name.remove(name);
        self.leaving.extend(removed.map(|workspace| Arc::downgrade(workspace.tokens.task())));
    }

    /// Drops the idle managers. Returns the time until the next sweep, or `None` if nothing is left.
    fn sweep(&mut self) -> Option<Duration> {
        let Self { by_name, leaving, idle_timeout, .. } = self;
        leaving.retain(|task| task.strong_count() > 0);
        let (now, mut pause) = (Instant::now(), *idle_timeout);
        by_name.retain(|_, workspace| {
            let time_left = idle_timeout.saturating_sub(now - workspace.asked_at);
            pause = pause.min(time_left);
            if time_left.is_zero() {
                leaving.push(Arc::downgrade(workspace.tokens.task()));
            }
            !time_left.is_zero()
        });
        by_name.shrink_to(by_name.len() * 2);
        leaving.shrink_to_fit();
        let gap = (*idle_timeout / 10).clamp(Duration::from_millis(1), SWEEP_GAP);
        (by_name.len() + leaving.len() > 0).then_some(pause.max(gap))
    }
}

fn start_sweeper(state: &Weak<Mutex<State>>, runtime: &Handle) {
    if let Some(alive) = state.upgrade() {
        lock(&alive).sweepers.ensure_running(runtime, keep_sweeping(state.clone()));
    }
}

async fn keep_sweeping(state: Weak<Mutex<State>>) {
    let sweep = || {
        let state = state.upgrade()?;
        let mut state = lock(&state);
        let pause = state.sweep();
        if pause.is_none() {
            state.sweepers.forget_current();
        }
        pause
    };
    while let Some(pause) = sweep() {
        sleep(pause).await;
    }
}

impl fmt::Debug for Workspaces {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let managers = lock(&self.state).by_name.len();
        f.debug_struct("Workspaces").field("managers", &managers).finish_non_exhaustive()
    }
}
