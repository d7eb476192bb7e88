//! Reads a session's status from its store, no more often than the monitoring pages need it.

use std::{
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use clear_auth::{Error, Status, TokenManager};
use tokio::time::{Instant, timeout_at};

/// A status is kept for this long times the number of workspaces. However often the monitoring pages are
/// called, they then cost the stores no more than 200 reads a second.
const MAX_AGE_PER_WORKSPACE: Duration = Duration::from_millis(5);

/// How recent a status from the store must be, and how long the caller waits for one.
#[derive(Clone, Copy)]
pub struct Freshness {
    max_age: Duration,
    pub deadline: Instant,
}

/// The last answer of the store, for one session.
#[derive(Default)]
pub struct StoredStatus {
    last: Arc<Mutex<Option<Reading>>>,
    /// Locked during a read, so that any number of probes cause one.
    reading: Arc<tokio::sync::Mutex<()>>,
}

type Reading = (Instant, Result<Status, Error>);

impl Freshness {
    pub fn new(workspaces: usize, wait: Duration) -> Self {
        Self { max_age: MAX_AGE_PER_WORKSPACE * workspaces as u32, deadline: Instant::now() + wait }
    }
}

impl StoredStatus {
    /// `None` if the store has never answered.
    ///
    /// The read runs in a task of its own and outlasts the deadline. A store that is slower than a
    /// probe's time limit then answers the next probe, instead of failing every probe.
    pub async fn get(
        &self,
        tokens: &TokenManager,
        freshness: Freshness,
    ) -> Option<Result<Status, Error>> {
        let last = || self.last.lock().unwrap_or_else(PoisonError::into_inner).clone();
        if let Some((_, result)) = last().filter(|(at, _)| at.elapsed() < freshness.max_age) {
            return Some(result);
        }
        if let Ok(reading) = self.reading.clone().try_lock_owned() {
            let (tokens, last) = (tokens.clone(), self.last.clone());
            tokio::spawn(async move {
                let result = tokens.stored_status().await;
                *last.lock().unwrap_or_else(PoisonError::into_inner) =
                    Some((Instant::now(), result));
                drop(reading);
            });
        }
        let _ = timeout_at(freshness.deadline, self.reading.lock()).await;
        last().map(|(_, result)| result)
    }
}
