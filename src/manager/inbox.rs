//! What callers tell the worker.

use std::{
    mem,
    sync::{
        Mutex,
        atomic::{AtomicBool, Ordering},
    },
};

use tokio::sync::{Notify, oneshot};

use super::slot::Live;
use crate::{error::Error, policy::Route, util::sync::lock};

#[derive(Debug, Default)]
pub(super) struct Inbox {
    messages: Mutex<Vec<Message>>,
    closed: AtomicBool,
    bell: Notify,
}

#[derive(Debug)]
pub(super) enum Message {
    Waiting(Waiter),
    /// A retry got 401 as well.
    RefusedTwice {
        refusal: Refusal,
        witness: bool,
    },
    /// A witness's retry got through with this generation.
    Cured {
        generation: u64,
    },
}

#[derive(Debug)]
pub(super) struct Waiter {
    pub need: Need,
    pub reply: oneshot::Sender<Result<Answer, Error>>,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Need {
    Token,
    /// A token that is not being replaced.
    Settled,
    Replacement(Refusal),
    /// The worker fills in the generation once it has seen the store's token.
    Rotation {
        of: Option<u64>,
    },
}

/// One 401.
#[derive(Clone, Copy, Debug)]
pub(super) struct Refusal {
    pub generation: u64,
    pub ticket: u64,
    pub route: Route,
}

#[derive(Debug)]
pub(super) struct Answer {
    pub live: Live,
    /// This caller's 401 bought the token, so its retry shows whether the old one was dead.
    pub witness: bool,
}

impl Inbox {
    pub fn post(&self, message: Message) {
        lock(&self.messages).push(message);
        self.ring();
    }

    pub fn take(&self) -> Vec<Message> {
        mem::take(&mut lock(&self.messages))
    }

    pub fn ring(&self) {
        self.bell.notify_one();
    }

    pub async fn rung(&self) {
        self.bell.notified().await;
    }

    pub fn close(&self) {
        self.closed.store(true, Ordering::Release);
        self.ring();
    }

    pub fn is_closed(&self) -> bool {
        self.closed.load(Ordering::Acquire)
    }
}
