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
    manager::shared::{Refusal, Shared, TokenId},
    policy::refusal::{
        self, ESTABLISHED_AFTER, Evidence, LastSuccess, QUIET_PERIOD, RouteId, RouteKey, Verdict,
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
    /// The routes that have worked before and have refused the token in use, each with its first
    /// refusal since its last success.
    streaks: Vec<Refusal>,
    /// The routes that have been retried with a token that was fetched for them, and whether they
    /// refused that one too.
    retries: Vec<(RouteId, bool)>,
    /// Each token that was fetched for a route that had worked, and that it then refused. An entry is
    /// dropped when the route succeeds again.
    new_tokens_refused: Vec<(TokenId, Refusal)>,
    /// This replica's last token request was a guess of the 401 rule's last resort.
    pub used_last_resort: bool,
}

impl Traffic {
    pub fn new(shared: Arc<Shared>) -> Self {
        Self {
            unseen: shared.successes.next_sequence(),
            shared,
            successful: None,
            last_look: Instant::now(),
            streaks: Vec::new(),
            retries: Vec::new(),
            new_tokens_refused: Vec::new(),
            used_last_resort: false,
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

    /// Forgets all that was about the previous token.
    pub fn token_changed(&mut self) {
        self.streaks.clear();
        self.retries.clear();
    }

    /// Notes how a retry went with `token`, which had been fetched for it.
    pub fn note_retry(&mut self, token: TokenId, route: RouteId, refusal: Option<Refusal>) {
        if !self.retries.contains(&(route, refusal.is_some())) {
            self.retries.push((route, refusal.is_some()));
        }
        let successes = &self.shared.successes;
        self.new_tokens_refused.retain(|(_, it)| {
            successes.latest_on(it.route).is_some_and(|latest| latest < it.sequence)
        });
        // The rule tells only none, one and more apart, so two entries for a route are enough.
        let earlier = Vec::from_iter(self.new_tokens_refused_by(route));
        if earlier.len() < 2 && !earlier.contains(&token) {
            self.new_tokens_refused.extend(refusal.map(|refusal| (token, refusal)));
        }
    }

    /// Writes to the record what has been learnt. Returns `false` if the swap lost.
    pub async fn share(&mut self, replica: &mut Replica) -> Result<bool, Error> {
        let now = replica.clock.now().latest;
        // A route that accepts a token after refusing it has refused a good token.
        let (ended, open): (Vec<Refusal>, _) = self.streaks.iter().partition(|it| self.is_over(it));
        let write = replica.update(|record| {
            for streak in &ended {
                record.guesses.suspect(self.key(streak.route), now);
            }
            self.enter_retries(record, now);
            self.enter_heartbeat(record, now);
        });
        if !write.await? {
            return Ok(false);
        }
        (self.streaks, self.retries) = (open, Vec::new());
        Ok(true)
    }

    fn enter_retries(&self, record: &mut Record, now: Time) {
        for &(id, refused) in &self.retries {
            if refused {
                record.guesses.suspect(self.key(id), now);
                if self.used_last_resort {
                    record.guesses.suspect(RouteKey::LAST_RESORT, now);
                }
            } else if !self.is_established() {
                // The guess looks right, so it is not held against the route. An established replica
                // leaves the count as it is: only that count limits its guesses, and a route that
                // refuses at random makes most of them look right.
                for has_worked in [false, true] {
                    record.guesses.reset_route(RouteKey { id, has_worked });
                }
            }
        }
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

    /// The verdict on a refusal of the token in use, and what a guess would be filed under.
    pub fn judge(&mut self, refusal: Refusal, replica: &Replica) -> (Verdict, RouteKey) {
        let (record, now) = (replica.record(), replica.clock.now().latest);
        let (route, successes) = (self.key(refusal.route), &self.shared.successes);
        let route_success = match successes.latest_on(refusal.route) {
            None => LastSuccess::Never,
            Some(latest) if latest >= refusal.sequence => LastSuccess::SinceRefusal,
            Some(_) => LastSuccess::BeforeRefusal,
        };
        let streak = self.streaks.iter().copied().find(|it| it.route == refusal.route);
        if streak.is_none() && route.has_worked {
            self.streaks.push(refusal);
        }
        let evidence = Evidence {
            token_age: record.token.as_ref().map_or(Duration::MAX, |it| now.since(it.issued_at)),
            token_may_be_revoked: record.token_may_be_revoked(),
            established: replica.established(),
            fleet_guesses: record.guesses.of_fleet(now),
            route_guesses: record.guesses.of_route(route, now),
            route_guessed_lately: record.guesses.has_guessed_lately(route, now),
            route_is_suspect: record.guesses.is_suspect(route, now),
            route_success,
            new_tokens_refused: self.new_tokens_refused_by(refusal.route).count(),
            last_resort_misled: record.guesses.is_suspect(RouteKey::LAST_RESORT, now),
            route_streak: streak.map(|first| refusal.at - first.at).unwrap_or_default(),
            held_for: refusal.at.elapsed(),
            other_route_succeeded: successes.latest() >= refusal.sequence,
        };
        (refusal::judge(&evidence), route)
    }

    fn new_tokens_refused_by(&self, route: RouteId) -> impl Iterator<Item = TokenId> {
        let open = move |it: &&(TokenId, Refusal)| it.1.route == route && !self.is_over(&it.1);
        self.new_tokens_refused.iter().filter(open).map(|&(token, _)| token)
    }

    /// Whether the route has succeeded since `streak` began.
    fn is_over(&self, streak: &Refusal) -> bool {
        self.shared.successes.latest_on(streak.route) >= Some(streak.sequence)
    }

    fn key(&self, id: RouteId) -> RouteKey {
        RouteKey { id, has_worked: self.shared.successes.latest_on(id).is_some() }
    }
}
