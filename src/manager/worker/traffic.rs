//! What this replica's business calls show about the token.
//!
//! The [401 rule](crate::policy::refusal) is a pure function of its evidence. This module gathers that
//! evidence, from the successes that requests note, the refusals that they post, and the shared record.
//! It also writes back what the other replicas need to know: that this one is established, and how a
//! guess turned out.

use std::{mem, ops::Range, sync::Arc, time::Duration};

use tokio::time::Instant;

use crate::{
    error::Error,
    fleet::{Record, Replica},
    manager::shared::{Refusal, Shared},
    policy::refusal::{
        self, ESTABLISHED_AFTER, Evidence, Guess, QUIET_PERIOD, RouteId, RouteKey, Verdict,
    },
    util::time::Time,
};

/// How often an established replica says so in the record.
const HEARTBEAT: Duration = Duration::from_secs(2 * 60);
/// The same while the fleet has guesses on record. Replicas of earlier releases then look at this time
/// too, and want one from the last 30 s before they leave a refusal to us.
const QUICK_HEARTBEAT: Duration = Duration::from_secs(10);

/// Sequence numbers here are those of [`Successes`](crate::manager::shared::Successes).
pub(super) struct Traffic {
    shared: Arc<Shared>,
    /// From the first to the last success of a run with no long gap. Requests read no clock when they
    /// succeed, so these are the times at which the worker looked.
    successful: Option<Range<Instant>>,
    last_look: Instant,
    /// A success with at least this number is one that we have not seen yet.
    unseen: u64,
    /// One for each route that has worked, and has refused since.
    streaks: Vec<Streak>,
    /// The guess behind this replica's last token request, if there was one.
    pub guess: Option<Guess>,
    /// Whether the route of that guess has refused the new token too. `None` until it is retried, and
    /// again once the record knows.
    guess_was_wrong: Option<bool>,
}

/// A route's refusals since its last success.
#[derive(Clone, Copy)]
struct Streak {
    /// The refusal from which the streak is timed: the first with the most recently refused token.
    first: Refusal,
    /// Whether that token is still in use.
    is_current: bool,
    tokens_refused: u32,
}

impl Traffic {
    pub fn new(shared: Arc<Shared>) -> Self {
        Self {
            unseen: shared.successes.next_sequence(),
            shared,
            successful: None,
            last_look: Instant::now(),
            streaks: Vec::new(),
            guess: None,
            guess_was_wrong: None,
        }
    }

    /// Notices whether any call has succeeded since the last look.
    pub fn look(&mut self) {
        let (successes, now) = (&self.shared.successes, Instant::now());
        let previous_look = mem::replace(&mut self.last_look, now);
        self.successful.take_if(|run| now - run.end >= QUIET_PERIOD);
        if successes.latest() >= self.unseen {
            self.unseen = successes.next_sequence();
            self.successful.get_or_insert(previous_look..now).end = now;
        }
    }

    pub fn is_established(&self) -> bool {
        self.successful.as_ref().is_some_and(|run| run.end - run.start >= ESTABLISHED_AFTER)
    }

    /// A streak goes on across tokens, but its time starts again with each.
    pub fn token_changed(&mut self) {
        self.streaks.iter_mut().for_each(|streak| streak.is_current = false);
    }

    /// Notes how a retry went with the token that was fetched for it.
    pub fn note_retry(&mut self, route: RouteId, refusal: Option<Refusal>) {
        if self.guess.is_some_and(|guess| guess.route.id == route) {
            *self.guess_was_wrong.get_or_insert(false) |= refusal.is_some();
        }
        if let Some(refusal) = refusal {
            self.extend_streak(refusal);
        }
    }

    /// Writes to the record what has been learnt. Returns `false` if the swap lost.
    pub async fn share(&mut self, replica: &mut Replica) -> Result<bool, Error> {
        let (now, established) = (replica.clock.now().latest, replica.established());
        let (open, ended): (Vec<Streak>, _) =
            self.streaks.iter().partition(|it| self.still_refuses(it.first));
        let write = replica.update(|record| {
            // A route that accepts a token after refusing it has refused a good token.
            for streak in ended.iter().filter(|it| it.is_current) {
                record.guesses.suspect(RouteKey::new(streak.first.route, true, established), now);
            }
            match self.guess.zip(self.guess_was_wrong) {
                Some((guess, true)) => record.guesses.proved_wrong(guess, now),
                // An established replica leaves the route's count as it is. Only that count limits
                // its guesses, and a route that refuses at random makes most of them look right.
                Some((guess, false)) if !self.is_established() => {
                    record.guesses.looked_right(guess, now)
                }
                _ => {}
            }
            self.enter_heartbeat(record, now);
        });
        if !write.await? {
            return Ok(false);
        }
        (self.streaks, self.guess_was_wrong) = (open, None);
        Ok(true)
    }

    fn enter_heartbeat(&self, record: &mut Record, now: Time) {
        let Some(run) = self.successful.as_ref().filter(|_| self.is_established()) else { return };
        let period = if record.guesses.of_fleet(now) > 0 { QUICK_HEARTBEAT } else { HEARTBEAT };
        let (last_success, noted) = (now - run.end.elapsed(), record.established_at);
        let is_due = now.since(noted) >= period && last_success.since(noted).as_secs() > 0;
        // A time well in the future came from a clock that has since been put back.
        if is_due || noted.since(now) >= HEARTBEAT {
            record.established_at = last_success;
        }
    }

    /// The verdict on a refusal of the token in use.
    pub fn judge(&mut self, refusal: Refusal, replica: &Replica) -> Verdict {
        let (record, now) = (replica.record(), replica.clock.now().latest);
        let latest_success = self.shared.successes.latest_on(refusal.route);
        let streak = self.extend_streak(refusal);
        if latest_success >= Some(refusal.sequence) {
            return Verdict::Keep;
        }
        let evidence = Evidence {
            token_age: record.token.as_ref().map_or(Duration::MAX, |it| now.since(it.issued_at)),
            token_may_be_revoked: record.token_may_be_revoked(),
            established: replica.established(),
            route_has_worked: latest_success.is_some(),
            tokens_refused: streak.map_or(0, |it| it.tokens_refused),
            streak: streak.map(|it| refusal.at - it.first.at).unwrap_or_default(),
            held_for: refusal.at.elapsed(),
            other_route_succeeded: self.shared.successes.latest() >= refusal.sequence,
        };
        refusal::judge(refusal.route, evidence, &record.guesses, now)
    }

    /// Adds a refusal of the token in use to its route's streak. A route that has never worked has none.
    fn extend_streak(&mut self, refusal: Refusal) -> Option<Streak> {
        self.shared.successes.latest_on(refusal.route)?;
        let index = self.streaks.iter().position(|it| it.first.route == refusal.route);
        let streak = match index.map(|index| self.streaks.swap_remove(index)) {
            Some(streak) if streak.is_current => streak,
            earlier => {
                let earlier = earlier.filter(|it| self.still_refuses(it.first));
                let tokens_refused = earlier.map_or(0, |it| it.tokens_refused).saturating_add(1);
                Streak { first: refusal, is_current: true, tokens_refused }
            }
        };
        self.streaks.push(streak);
        Some(streak)
    }

    /// Whether the route's last success came before `refusal`.
    fn still_refuses(&self, refusal: Refusal) -> bool {
        let latest_success = self.shared.successes.latest_on(refusal.route);
        latest_success.is_some_and(|latest| latest < refusal.sequence)
    }
}
