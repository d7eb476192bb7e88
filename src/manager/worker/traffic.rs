//! What this replica's business calls show about the token.
//!
//! The [401 rule](crate::policy::refusal) is a pure function of its evidence. This module gathers that
//! evidence, from the successes that requests note, the refusals that they post, and the shared record.
//! It also writes back what the other replicas need to know: that this one is established, and how a
//! guess turned out.

use std::{collections::HashMap, mem, ops::Range, time::Duration};

use tokio::time::Instant;

use super::outage::OutageWatch;
use crate::{
    error::{Error, ErrorKind},
    fleet::{Record, Replica},
    manager::shared::{Refusal, Successes, TokenId},
    policy::refusal::{
        self, ESTABLISHED_AFTER, Established, Evidence, Guess, QUIET_PERIOD, RouteId, RouteKey,
        Verdict,
    },
    util::time::Time,
};

/// How often an established replica says so in the record.
const HEARTBEAT: Duration = Duration::from_secs(2 * 60);
/// The same while the fleet has guesses on record. Replicas of earlier releases then look at this time
/// too, and want one from the last 30 s before they leave a refusal to us.
const QUICK_HEARTBEAT: Duration = Duration::from_secs(10);
/// Bounds the memory of an app that makes up paths without end.
const MAX_STREAKS: usize = 1024;

/// Sequence numbers here are those of [`Successes`].
#[derive(Default)]
pub(super) struct Traffic {
    /// The token in use.
    pub token: TokenId,
    /// Requests with this sequence number or a later one carry that token.
    token_since: u64,
    /// From the first to the last success of a run with no long gap. Requests read no clock when they
    /// succeed, so these are the times at which the worker looked.
    successful: Option<Range<Instant>>,
    /// When the worker last looked, and the number of the latest success at that time.
    last_look: Option<(Instant, u64)>,
    pub outage: OutageWatch,
    /// One for each route that has worked, and has refused since.
    streaks: HashMap<RouteId, Streak>,
    /// The guess behind this replica's last token request, if there was one.
    pub guess: Option<Guess>,
    /// Whether the route of that guess has refused the new token too. `None` until it is retried, and
    /// again once the record knows.
    guess_was_wrong: Option<bool>,
}

/// A route's refusals since its last success. It goes on across tokens, but is timed anew with each.
#[derive(Clone, Copy)]
struct Streak {
    /// The token that the route refused last, and its first refusal of that token.
    token: TokenId,
    first: Refusal,
    /// Some call had succeeded with that token. Refusing one that nothing accepts is no fault of a route's.
    was_accepted: bool,
    /// The 401 rule kept that token all the same.
    was_kept: bool,
    /// The earlier tokens that it has refused, and that were accepted.
    earlier_tokens: u32,
}

impl Streak {
    fn tokens_refused(&self) -> u32 {
        self.earlier_tokens.saturating_add(self.was_accepted.into())
    }
}

impl Traffic {
    pub fn use_token(&mut self, token: TokenId, successes: &Successes) {
        if mem::replace(&mut self.token, token) != token {
            self.token_since = successes.next_sequence();
            self.outage.set_failing(false);
        }
    }

    fn token_was_accepted(&self, successes: &Successes) -> bool {
        successes.latest() >= self.token_since
    }

    /// Notices whether any call has succeeded since the last look.
    pub fn look(&mut self, successes: &Successes) {
        let (now, latest) = (Instant::now(), successes.latest());
        let (then, seen) = self.last_look.replace((now, latest)).unwrap_or((now, latest));
        self.successful.take_if(|run| now - run.end >= QUIET_PERIOD);
        if latest > seen {
            self.successful.get_or_insert(then..now).end = now;
            self.outage.note_success(then, successes);
        }
        // Later requests get a higher number, so that the next look can tell their successes apart.
        successes.next_sequence();
    }

    pub fn is_established(&self) -> bool {
        self.successful.as_ref().is_some_and(|run| run.end - run.start >= ESTABLISHED_AFTER)
    }

    /// Notes how a retry went with the token that was fetched for it.
    pub fn note_retry(&mut self, route: RouteId, refusal: Option<Refusal>, successes: &Successes) {
        if self.guess.is_some_and(|guess| guess.route.id == route) {
            *self.guess_was_wrong.get_or_insert(false) |= refusal.is_some();
        }
        if let Some(refusal) = refusal {
            self.extend_streak(refusal, successes);
            self.outage.set_failing(true);
        }
    }

    /// Writes to the record what has been learnt. Returns `false` if the swap lost.
    pub async fn share(
        &mut self,
        replica: &mut Replica,
        successes: &Successes,
    ) -> Result<bool, Error> {
        let (now, established) = (replica.clock.now().latest, replica.established());
        let (ended, open): (HashMap<_, Streak>, _) = self
            .streaks
            .iter()
            .partition(|(_, streak)| successes.has_succeeded_since(streak.first));
        let refused = self.outage.note_to_store(replica);
        let write = replica.update(|record| {
            if self.token_was_accepted(successes) {
                let works = |route| successes.latest_on(route).is_some();
                record.guesses.token_accepted(record.token_serial(), works);
            }
            for streak in
                ended.values().filter(|streak| streak.token == self.token && streak.was_kept)
            {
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
            record.refused = refused;
            self.enter_heartbeat(record, now);
        });
        if !write.await? {
            return Ok(false);
        }
        // A token that we failed to replace works again, so Clear was refusing everything and is back.
        // A back-off that was left standing would delay the next revocation.
        let has_backoff = || replica.fault().is_some_and(|error| error.kind() != ErrorKind::Quota);
        if self.outage.has_passed() && has_backoff() && !replica.end_backoffs().await? {
            return Ok(false);
        }
        (self.streaks, self.guess_was_wrong) = (open, None);
        self.outage.mark_stored();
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
    pub fn judge(&mut self, refusal: Refusal, replica: &Replica, successes: &Successes) -> Verdict {
        let (record, now) = (replica.record(), replica.clock.now().latest);
        let streak = self.extend_streak(refusal, successes);
        if successes.has_succeeded_since(refusal) {
            return Verdict::Keep;
        }
        let evidence = Evidence {
            token_age: record
                .token
                .as_ref()
                .map_or(Duration::MAX, |token| now.since(token.issued_at)),
            token_may_be_revoked: record.token_may_be_revoked(),
            established: replica.established(),
            route_has_worked: streak.is_some(),
            tokens_refused: streak.map_or(0, |streak| streak.tokens_refused()),
            streak: streak.map(|streak| refusal.at - streak.first.at).unwrap_or_default(),
            has_guessed: self.guess.is_some() && !self.token_was_accepted(successes),
            held_for: refusal.at.elapsed(),
            other_route_succeeded: successes.latest() >= refusal.sequence,
        };
        let verdict = refusal::judge(refusal.route, evidence, &record.guesses, now);
        if let Some(streak) = self.streaks.get_mut(&refusal.route) {
            streak.was_kept |= verdict == Verdict::Keep && streak.was_accepted;
        }
        if !evidence.other_route_succeeded {
            let blames_token = refusal::blames_token(refusal.route, evidence, &record.guesses, now);
            let is_fleet_wide = match evidence.established {
                Established::Nobody => true,
                Established::ThisReplica => record.guesses.open_incident(now).is_some(),
                Established::AnotherReplica => false,
            };
            self.outage.note_refusal(refusal, blames_token, is_fleet_wide);
        }
        verdict
    }

    /// Adds a refusal of the token in use to its route's streak. A route that has never worked has none.
    fn extend_streak(&mut self, refusal: Refusal, successes: &Successes) -> Option<Streak> {
        if !successes.may_have_worked(refusal.route) {
            return None;
        }
        if self.streaks.len() >= MAX_STREAKS {
            self.streaks.clear();
        }
        let (token, was_accepted) = (self.token, self.token_was_accepted(successes));
        let new =
            Streak { token, first: refusal, was_accepted, was_kept: false, earlier_tokens: 0 };
        let streak = self.streaks.entry(refusal.route).or_insert(new);
        if streak.token != token {
            let goes_on = !successes.has_succeeded_since(streak.first);
            *streak =
                Streak { earlier_tokens: if goes_on { streak.tokens_refused() } else { 0 }, ..new };
        }
        streak.was_accepted = was_accepted;
        Some(*streak)
    }
}
