//! A member of a modelled fleet, which can be killed, paused or given a fault of its own.

use std::{
    future::pending,
    sync::{Arc, Mutex},
    time::Duration,
};

use clear_auth::{
    Builder, TokenManager, Transport,
    store::{Snapshot, Store},
};
use tokio::time::{Instant, sleep_until};
use tower::{BoxError, service_fn};

use super::{
    model::{Fault, Model},
    store::ModelStore,
};

#[derive(Clone)]
pub struct Replica {
    pub tokens: TokenManager,
    wire: Wire,
    fault: Arc<Mutex<Option<Fault>>>,
    activity: Arc<Mutex<Activity>>,
}

/// What shows, from outside, whether a replica holds the lease.
#[derive(Clone, Default)]
pub struct Activity {
    /// When each token request began, and when it was answered or given up.
    pub token_requests: Vec<(Instant, Option<Instant>)>,
    pub last_swap: Option<Instant>,
}

/// Notes the end of a token request when it is dropped.
struct InFlight(Arc<Mutex<Activity>>);

impl InFlight {
    fn start(activity: &Arc<Mutex<Activity>>) -> Self {
        activity.lock().unwrap().token_requests.push((Instant::now(), None));
        Self(activity.clone())
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        self.0.lock().unwrap().token_requests.last_mut().unwrap().1 = Some(Instant::now());
    }
}

/// All that passes between a replica and the world.
#[derive(Clone, Default)]
struct Wire(Arc<Mutex<Condition>>);

#[derive(Clone, Copy, Default)]
enum Condition {
    #[default]
    Running,
    PausedUntil(Instant),
    Dead,
}

impl Replica {
    pub fn new(model: &Model, store: &ModelStore) -> Self {
        Self::from(model.builder(), model, store)
    }

    pub fn from(builder: Builder, model: &Model, store: &ModelStore) -> Self {
        let wire = Wire::default();
        let (to_clear, model) = (wire.clone(), model.clone());
        let fault = Arc::new(Mutex::new(None));
        let own_fault = fault.clone();
        let activity = Arc::default();
        let noted = Arc::clone(&activity);
        let endpoint = service_fn(move |request| {
            let (fault, in_flight) = (*own_fault.lock().unwrap(), InFlight::start(&noted));
            let reply = to_clear.clone().carry(model.clone().token_endpoint_with(fault, request));
            async move {
                let _in_flight = in_flight;
                reply.await
            }
        });
        let builder = builder.transport(Transport::from_service(endpoint));
        let store = Wired(wire.clone(), store.clone(), activity.clone());
        Self { tokens: builder.store(store).build().unwrap(), wire, fault, activity }
    }

    pub fn failing(fault: Fault, model: &Model, store: &ModelStore) -> Self {
        let replica = Self::new(model, store);
        replica.set_fault(Some(fault));
        replica
    }

    /// Its token requests meet this, whatever the others' do.
    pub fn set_fault(&self, fault: Option<Fault>) {
        *self.fault.lock().unwrap() = fault;
    }

    pub fn activity(&self) -> Activity {
        self.activity.lock().unwrap().clone()
    }

    pub fn kill(&self) {
        *self.wire.0.lock().unwrap() = Condition::Dead;
    }

    pub fn pause(&self, time: Duration) {
        *self.wire.0.lock().unwrap() = Condition::PausedUntil(Instant::now() + time);
    }
}

impl Wire {
    /// What a paused replica has begun still happens later, even if it has stopped waiting.
    async fn carry<T: Send + 'static>(self, work: impl Future<Output = T> + Send + 'static) -> T {
        let output = match self.condition() {
            Condition::Dead => pending().await,
            Condition::PausedUntil(time) if Instant::now() < time => {
                let late = tokio::spawn(async move {
                    sleep_until(time).await;
                    work.await
                });
                late.await.unwrap()
            }
            _ => work.await,
        };
        match self.condition() {
            Condition::Running => {}
            Condition::PausedUntil(time) => sleep_until(time).await,
            Condition::Dead => pending().await,
        }
        output
    }

    fn condition(&self) -> Condition {
        *self.0.lock().unwrap()
    }
}

struct Wired(Wire, ModelStore, Arc<Mutex<Activity>>);

impl Store for Wired {
    async fn load(&self, key: &str) -> Result<Snapshot, BoxError> {
        let (store, key) = (self.1.clone(), key.to_owned());
        self.0.clone().carry(async move { store.load(&key).await }).await
    }

    async fn swap(&self, key: &str, old: Option<&[u8]>, new: &[u8]) -> Result<bool, BoxError> {
        let (store, key) = (self.1.clone(), key.to_owned());
        self.2.lock().unwrap().last_swap = Some(Instant::now());
        let (old, new) = (old.map(<[u8]>::to_vec), new.to_vec());
        self.0.clone().carry(async move { store.swap(&key, old.as_deref(), &new).await }).await
    }
}
