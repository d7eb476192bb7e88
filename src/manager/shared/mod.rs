//! Where callers and the worker meet.
//!
//! The worker publishes a [`Slot`], which every request reads with no lock. A caller that the slot
//! cannot serve posts to the [`Inbox`], and waits for the worker's answer. Requests note their
//! [`Successes`] here too, as evidence for the 401 rule.

mod config;
mod inbox;
mod slot;
mod status;
mod successes;
mod token;

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use arc_swap::ArcSwap;

pub use self::{
    config::StoreOutage,
    status::{State, Status},
    token::Token,
};
pub(crate) use self::{
    config::{Config, SecretKind},
    inbox::{Answer, Inbox, Message, Need, Refusal, Reply},
    slot::{Current, Phase, REFRESH_GRACE, Slot},
    successes::Successes,
    token::TokenId,
};

pub(crate) struct Shared {
    pub slot: ArcSwap<Slot>,
    pub successes: Successes,
    pub config: Config,
    pub inbox: Inbox,
    shut_down: AtomicBool,
    /// A token request is in flight, or the store has yet to learn what came of it or of a call.
    unsaved: AtomicBool,
}

impl Shared {
    pub fn new(config: Config) -> Self {
        // Start sampling routes now, because requests can go with an initial token before the worker has
        // reached the store.
        let successes = Successes::default();
        successes.note_all_routes(false);
        Self {
            slot: ArcSwap::from_pointee(Slot::stopped(Status::idle(&config))),
            inbox: Inbox::default(),
            successes,
            shut_down: AtomicBool::new(false),
            unsaved: AtomicBool::new(false),
            config,
        }
    }

    pub fn shut_down(&self) {
        self.shut_down.store(true, SeqCst);
    }

    pub fn is_shut_down(&self) -> bool {
        self.shut_down.load(SeqCst)
    }

    /// Whether a token request may start.
    ///
    /// This races with `shutdown`, which sets `shut_down` and then reads `unsaved`. We do the reverse, so
    /// at least one side sees the other's flag: either the request does not start, or `shutdown` waits.
    pub fn start_request(&self) -> bool {
        self.set_unsaved(true);
        !self.is_shut_down()
    }

    pub fn set_unsaved(&self, unsaved: bool) {
        self.unsaved.store(unsaved, SeqCst);
    }

    pub fn has_unsaved(&self) -> bool {
        self.unsaved.load(SeqCst)
    }
}
