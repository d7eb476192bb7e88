//! The queue of messages from callers to the worker. Only a caller that the slot cannot serve uses it.

use std::{
    mem,
    sync::{
        Mutex,
        atomic::{AtomicBool, Ordering},
    },
};

use tokio::{
    sync::{Notify, oneshot},
    time::Instant,
};

use super::{Current, TokenId};
use crate::{error::Error, policy::refusal::RouteId, telemetry::RefusedCall, util::sync::lock};

#[derive(Debug, Default)]
pub(crate) struct Inbox {
    messages: Mutex<Vec<Message>>,
    closed: AtomicBool,
    notify: Notify,
}

#[derive(Debug)]
pub(crate) enum Message {
    Waiting(Need, Option<RefusedCall>, Reply),
    /// A request was retried with the token that its own refusal had led to, and may have been
    /// refused again.
    Retried {
        token: TokenId,
        route: RouteId,
        refusal: Option<(Refusal, RefusedCall)>,
    },
}

pub(crate) type Reply = oneshot::Sender<Result<Answer, Error>>;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Need {
    Token,
    /// A token that is not being replaced, and that no lost request may have revoked.
    Settled,
    /// A token other than the one that was refused.
    Replacement(TokenId, Refusal),
    /// A token other than this one, which the worker fills in once it has seen the store's.
    Rotation(Option<TokenId>),
    /// An end to the back-off, and then a settled token, or another one if calls are being refused.
    EndBackoff,
}

/// One refused request.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Refusal {
    pub route: RouteId,
    /// Its place among the [`Successes`](super::Successes).
    pub sequence: u64,
    pub at: Instant,
}

#[derive(Debug)]
pub(crate) struct Answer {
    pub current: Current,
    /// This caller's refusal led to the token, so its retry shows whether the old one was dead.
    pub caused_refresh: bool,
}

impl Inbox {
    pub fn post(&self, message: Message) {
        lock(&self.messages).push(message);
        self.wake();
    }

    pub fn take(&self) -> Vec<Message> {
        mem::take(&mut lock(&self.messages))
    }

    pub fn wake(&self) {
        self.notify.notify_one();
    }

    pub async fn woken(&self) {
        self.notify.notified().await;
    }

    /// The last handle is gone.
    pub fn close(&self) {
        self.closed.store(true, Ordering::Release);
        self.wake();
    }

    pub fn is_closed(&self) -> bool {
        self.closed.load(Ordering::Acquire)
    }
}
