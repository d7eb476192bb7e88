//! Whether every call is being refused, for the status, the callers' errors and `retry_now`.
//!
//! The 401 rule decides only whether to replace the token. While it will not, or cannot, calls fail with a
//! token that has not expired, and nothing else would show that.

use std::time::Duration;

use tokio::time::Instant;

use crate::{
    fleet::{Record, RefusedNote},
    manager::shared::{Refusal, Successes},
    policy::refusal::{PATIENCE, QUIET_PERIOD},
    util::time::Time,
};

/// How often a lasting outage is noted again in the record, where it would lapse.
const RENEWAL: Duration = Duration::from_secs(2 * 60);

/// The refusals on this replica since its last successful call.
#[derive(Clone, Copy)]
pub(super) struct Outage {
    first: Refusal,
    last: Instant,
    /// They cannot all be put down to one route that always refuses.
    is_certain: bool,
    /// No call is known to succeed on any other replica either.
    is_alone: bool,
    /// A caller has been failed with the token in use. A revocation that is mended in time fails none.
    has_failed_calls: bool,
}

impl Outage {
    /// `earlier` with one more refusal. `is_credible` says that the token is more likely at fault than the route.
    pub fn extend(
        earlier: Option<Self>,
        refusal: Refusal,
        is_credible: bool,
        is_alone: bool,
    ) -> Self {
        let new = Self {
            first: refusal,
            last: refusal.at,
            is_certain: false,
            is_alone,
            has_failed_calls: false,
        };
        let earlier =
            earlier.filter(|outage| refusal.at - outage.last < QUIET_PERIOD).unwrap_or(new);
        let is_widespread =
            is_alone && refusal.route != earlier.first.route && earlier.has_lasted();
        Self {
            last: earlier.last.max(refusal.at),
            is_certain: earlier.is_certain || is_credible || is_widespread,
            is_alone,
            ..earlier
        }
    }

    pub fn is_over(&self, successes: &Successes) -> bool {
        successes.latest() >= self.first.sequence
    }

    pub fn is_certain(&self) -> bool {
        self.is_certain
    }

    /// Whether it has gone on for too long to be a route that refuses some requests.
    pub fn has_lasted(&self) -> bool {
        self.last - self.first.at >= PATIENCE
    }

    pub fn set_failing(&mut self, has_failed_calls: bool) {
        self.has_failed_calls = has_failed_calls;
    }

    /// No new token can show whether the guess was right, so it stands unless calls succeed elsewhere.
    pub fn note_failed_guess(&mut self) {
        self.is_certain |= self.is_alone;
    }

    pub fn is_shown(&self) -> bool {
        self.has_failed_calls && (self.is_certain || (self.is_alone && self.has_lasted()))
    }

    /// What the status is to show, if anything.
    pub fn note(&self, record: &Record, now: Time) -> Option<RefusedNote> {
        self.is_shown().then(|| RefusedNote {
            at: now - self.last.elapsed(),
            token_serial: record.token_serial(),
            is_certain: self.is_certain,
        })
    }

    /// Puts the note in the record, unless that says as much already.
    pub fn enter(&self, record: &mut Record, now: Time) {
        let Some(note) = self.note(record, now) else { return };
        let is_known =
            |old: RefusedNote| old.is_certain >= note.is_certain && note.at.since(old.at) < RENEWAL;
        if !record.open_refusal().is_some_and(is_known) {
            record.refused = Some(note);
        }
    }
}
