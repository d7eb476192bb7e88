//! A shared store in memory that can be broken.

use std::{
    collections::HashMap,
    future::pending,
    sync::{Arc, Mutex, MutexGuard},
    time::SystemTime,
};

use clear_auth::store::{Snapshot, Store};
use tower::BoxError;

use super::{model::Model, ms};

#[derive(Clone)]
pub struct ModelStore {
    state: Arc<Mutex<State>>,
    clock: Model,
    /// When this handle or its clones read a healthy store, if that is being noted.
    reads: Option<Arc<Mutex<Vec<SystemTime>>>>,
}

#[derive(Default)]
pub struct State {
    pub values: HashMap<String, Vec<u8>>,
    pub health: Health,
    pub operations: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Health {
    #[default]
    Up,
    Down,
    Hanging,
    ReadOnly,
    NeverSwapping,
    /// Writes happen, but are reported as errors.
    LosingAnswers,
}

impl ModelStore {
    pub fn new(clock: &Model) -> Self {
        Self { state: Arc::default(), clock: clock.clone(), reads: None }
    }

    /// The same store, through a handle that notes its own [`reads`](Self::reads).
    pub fn noting_reads(&self) -> Self {
        Self { reads: Some(Arc::default()), ..self.clone() }
    }

    pub fn unnoted(&self) -> Self {
        Self { reads: None, ..self.clone() }
    }

    pub fn reads(&self) -> Vec<SystemTime> {
        self.reads.as_ref().unwrap().lock().unwrap().clone()
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    pub fn set(&self, health: Health) {
        self.state().health = health;
    }

    async fn reach(&self) -> Result<Health, BoxError> {
        tokio::time::sleep(ms(1)).await;
        self.state().operations += 1;
        let health = self.state().health;
        match health {
            Health::Down => Err("connection refused".into()),
            Health::Hanging => pending().await,
            _ => Ok(health),
        }
    }
}

impl Store for ModelStore {
    async fn load(&self, key: &str) -> Result<Snapshot, BoxError> {
        if let (Health::Up, Some(reads)) = (self.reach().await?, &self.reads) {
            reads.lock().unwrap().push(self.clock.now());
        }
        Ok(Snapshot::new(self.state().values.get(key).cloned()).with_time(self.clock.now()))
    }

    async fn swap(&self, key: &str, old: Option<&[u8]>, new: &[u8]) -> Result<bool, BoxError> {
        let health = self.reach().await?;
        if health == Health::ReadOnly {
            return Err("read-only".into());
        }
        let values = &mut self.state().values;
        let unchanged =
            health != Health::NeverSwapping && values.get(key).map(Vec::as_slice) == old;
        if unchanged {
            values.insert(key.into(), new.into());
        }
        if health == Health::LosingAnswers { Err("connection reset".into()) } else { Ok(unchanged) }
    }
}
