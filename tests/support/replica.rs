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
        let endpoint = service_fn(move |request| {
            let fault = *own_fault.lock().unwrap();
            to_clear.clone().carry(model.clone().token_endpoint_with(fault, request))
        });
        let builder = builder.transport(Transport::from_service(endpoint));
        let tokens = builder.store(Wired(wire.clone(), store.clone())).build().unwrap();
        Self { tokens, wire, fault }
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

struct Wired(Wire, ModelStore);

impl Store for Wired {
    async fn load(&self, key: &str) -> Result<Snapshot, BoxError> {
        let (store, key) = (self.1.clone(), key.to_owned());
        self.0.clone().carry(async move { store.load(&key).await }).await
    }

    async fn swap(&self, key: &str, old: Option<&[u8]>, new: &[u8]) -> Result<bool, BoxError> {
        let (store, key) = (self.1.clone(), key.to_owned());
        let (old, new) = (old.map(<[u8]>::to_vec), new.to_vec());
        self.0.clone().carry(async move { store.swap(&key, old.as_deref(), &new).await }).await
    }
}
