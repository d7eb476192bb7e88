//! Whether every call is being refused, for the status, the callers' errors and `retry_now`.
//!
//! The 401 rule decides only whether to replace the token. While it will not, or cannot, calls fail with a
//! token that has not expired, and nothing else would show that. So each replica watches its own calls, and
//! leaves a [`RefusedNote`] in the record for the others.

use std::{mem, time::Duration};

use tokio::time::Instant;

use crate::{
    fleet::{RefusedNote, Replica},
    manager::shared::{Refusal, Successes},
    policy::refusal::{PATIENCE, QUIET_PERIOD},
    util::time::Time,
};

/// How often a lasting outage is noted again in the record, where it would lapse.
const RENEWAL: Duration = Duration::from_secs(2 * 60);

#[derive(Default)]
pub(super) struct OutageWatch {
    current: Option<Outage>,
    /// One that was shown and has just ended, until the record knows.
    ended: Option<Outage>,
    /// Some call has succeeded that left after this time.
    succeeded_after: Option<Instant>,
    /// Whether an outage was shown when the worker last asked for news.
    was_shown: bool,
}

/// The refusals on this replica since its last successful call.
#[derive(Clone, Copy)]
struct Outage {
    first: Refusal,
    last_at: Instant,
    /// They cannot all be put down to one route that always refuses.
    is_certain: bool,
    /// Calls are not known to succeed with this token anywhere.
    is_fleet_wide: bool,
    /// A caller has been failed with the token in use. A revocation that is mended in time fails none.
    is_failing: bool,
}

impl Outage {
    /// Whether it has gone on for too long to be a route that refuses some requests.
    fn has_lasted(&self) -> bool {
        self.last_at - self.first.at >= PATIENCE
    }

    fn is_shown(&self) -> bool {
        self.is_failing && (self.is_certain || (self.is_fleet_wide && self.has_lasted()))
    }

    fn is_beyond_doubt(&self) -> bool {
        self.is_certain && self.has_lasted()
    }
}

impl OutageWatch {
    /// `blames_token` says that the route is unlikely to be at fault.
    pub fn note_refusal(&mut self, refusal: Refusal, blames_token: bool, is_fleet_wide: bool) {
        self.current.take_if(|outage| refusal.at - outage.last_at >= QUIET_PERIOD);
        let outage = self.current.get_or_insert(Outage {
            first: refusal,
            last_at: refusal.at,
            is_certain: false,
            is_fleet_wide,
            is_failing: false,
        });
        let is_widespread =
            is_fleet_wide && refusal.route != outage.first.route && outage.has_lasted();
        outage.is_certain |= blames_token || is_widespread;
        outage.is_fleet_wide = is_fleet_wide;
        outage.last_at = outage.last_at.max(refusal.at);
    }

    /// A call has succeeded that left after `since`.
    pub fn note_success(&mut self, since: Instant, successes: &Successes) {
        self.succeeded_after = Some(since);
        let ended = self.current.take_if(|outage| successes.latest() >= outage.first.sequence);
        self.ended = ended.filter(Outage::is_shown).or(self.ended);
    }

    /// Notes whether refused callers are being failed with the token in use.
    pub fn set_failing(&mut self, is_failing: bool) {
        self.current.iter_mut().for_each(|outage| outage.is_failing = is_failing);
    }

    /// The 401 rule took the token for dead, and a fault keeps it in use. No new token can show whether that
    /// was right, so it stands unless calls succeed elsewhere.
    pub fn note_failed_guess(&mut self) {
        self.current.iter_mut().for_each(|outage| outage.is_certain |= outage.is_fleet_wide);
    }

    pub fn awaits_success(&self) -> bool {
        self.current.is_some()
    }

    /// Whether the calls that are refused now are so through no fault of their routes.
    pub fn is_certain(&self) -> bool {
        self.current.is_some_and(|outage| outage.is_certain)
    }

    /// The same, and it has been so for a while.
    pub fn is_beyond_doubt(&self) -> bool {
        self.current.is_some_and(|outage| outage.is_beyond_doubt())
    }

    /// Whether such an outage has just ended, although its last token was not replaced.
    pub fn has_passed(&self) -> bool {
        self.ended.is_some_and(|outage| outage.is_beyond_doubt())
    }

    /// Whether an outage has begun to show since the last call.
    pub fn take_news(&mut self) -> bool {
        let is_shown = self.current.is_some_and(|outage| outage.is_shown());
        !mem::replace(&mut self.was_shown, is_shown) && is_shown
    }

    /// What the status is to show: this replica's outage, or else another's.
    pub fn note(&self, replica: &Replica) -> Option<RefusedNote> {
        self.own_note(replica).or(self.stored_note(replica))
    }

    /// What the record is to say. A note that has lapsed is dropped, or the next fault would bring it back.
    pub fn note_to_store(&mut self, replica: &Replica) -> Option<RefusedNote> {
        if self.own_note(replica).is_some_and(|note| !replica.is_standing(note)) {
            self.current = None;
        }
        let stored = self.stored_note(replica).filter(|note| replica.is_standing(*note));
        let is_news = |own: &RefusedNote| {
            stored.is_none_or(|old| {
                (own.is_certain && !old.is_certain) || own.at.since(old.at) >= RENEWAL
            })
        };
        self.own_note(replica).filter(is_news).or(stored)
    }

    pub fn mark_stored(&mut self) {
        self.ended = None;
    }

    fn own_note(&self, replica: &Replica) -> Option<RefusedNote> {
        self.current.filter(Outage::is_shown).map(|outage| RefusedNote {
            at: fleet_time(outage.last_at, replica),
            token_serial: replica.record().token_serial(),
            is_certain: outage.is_certain,
        })
    }

    /// The record's note, unless a call has succeeded here since.
    fn stored_note(&self, replica: &Replica) -> Option<RefusedNote> {
        let note = replica.record().open_refusal().filter(|_| self.ended.is_none())?;
        self.succeeded_after.is_none_or(|time| fleet_time(time, replica) <= note.at).then_some(note)
    }
}

fn fleet_time(past: Instant, replica: &Replica) -> Time {
    replica.clock.now().latest - past.elapsed()
}
