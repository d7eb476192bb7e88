//! The gateway's log, on standard error.
//!
//! A thread of its own writes lines in batches. A reader that is slow or stuck then costs lines,
//! which are counted, and never holds up a request. tracing-appender does the same, but depends on
//! a crate that needs a newer Rust than this one does.

use std::{
    io::{self, Write},
    mem,
    sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError},
    thread,
    time::Duration,
};

use super::metric_names::LOG_LINES_LOST;
use crate::advice;

/// How many bytes may wait to be written.
const MAX_PENDING: usize = 2 * 1024 * 1024;
/// How long lines gather after a write, before the next.
const BATCH_TIME: Duration = Duration::from_millis(10);
/// How long the last lines may hold up the exit.
const FINISH_LIMIT: Duration = Duration::from_secs(2);

#[derive(Clone, Default)]
pub struct LogWriter(Arc<Shared>);

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    pending: Vec<u8>,
    /// Whether the thread will look at `pending` again without being woken.
    awake: bool,
}

impl LogWriter {
    /// Starts the thread.
    pub fn start() -> io::Result<Self> {
        let log = Self::default();
        let writer = log.clone();
        thread::Builder::new().name("log".to_owned()).spawn(move || writer.write_batches())?;
        Ok(log)
    }

    /// `write` adds one whole line.
    pub fn append(&self, write: impl FnOnce(&mut Vec<u8>)) {
        let mut state = self.state();
        if state.pending.len() >= MAX_PENDING {
            return metrics::counter!(LOG_LINES_LOST).increment(1);
        }
        write(&mut state.pending);
        if !mem::replace(&mut state.awake, true) {
            self.0.changed.notify_all();
        }
    }

    /// Waits for the last lines to be written.
    pub fn finish(&self) {
        drop(self.0.changed.wait_timeout_while(self.state(), FINISH_LIMIT, |state| state.awake));
    }

    fn write_batches(&self) {
        let mut batch = Vec::new();
        loop {
            let mut state = self.state();
            while state.pending.is_empty() {
                state.awake = false;
                self.0.changed.notify_all();
                state = self.0.changed.wait(state).unwrap_or_else(PoisonError::into_inner);
            }
            mem::swap(&mut state.pending, &mut batch);
            drop(state);
            let _ =
                io::stderr().write_all(advice::reword(&String::from_utf8_lossy(&batch)).as_bytes());
            batch.clear();
            thread::sleep(BATCH_TIME);
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// `tracing` writes each event in one call.
impl Write for LogWriter {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.append(|pending| pending.extend_from_slice(line));
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
