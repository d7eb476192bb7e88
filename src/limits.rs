//! Every time limit, with the reason for its value.
//!
//! Many of them serve two promises: a dead replica is replaced within 20 s, and service returns
//! within ten minutes of a fault's end.

use std::time::Duration;

use crate::util::time::{HOUR, MINUTE, SECOND};

const fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

const fn minutes(count: u64) -> Duration {
    Duration::from_secs(count * 60)
}

const fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

// Callers

/// How long requests wait for a refresh before they try the old token, which may still be alive.
pub const REFRESH_GRACE: Duration = SECOND;
/// How long a caller is held through a wait that ends in a token request, rather than failed.
pub const BRIEF_WAIT: Duration = seconds(2);
/// How long callers get the last error without a new look at a shared store, which may hold another
/// replica's token by then.
pub const ERROR_CACHE: Duration = SECOND;
/// How long `shutdown` keeps trying to save a token. It fits in Kubernetes's 30 s of grace.
pub const SAVE_AT_SHUTDOWN: Duration = seconds(10);
/// How often `shutdown` looks whether the token has been saved.
pub const SHUTDOWN_POLL: Duration = millis(10);

// Token requests

/// A token is refreshed a fifth of its lifetime early, but with time for a round trip,
pub const SHORTEST_LEAD: Duration = seconds(2);
/// and with no more than it takes to ride out a short fault.
pub const LONGEST_LEAD: Duration = minutes(5);

// Back-off

/// The first pause after a fault that may pass by itself.
pub const FIRST_BACKOFF: Duration = SECOND;
/// The first pause after a refused secret or address. No admin is quicker.
pub const FIRST_DENIED_BACKOFF: Duration = seconds(30);
/// With jitter this is 7.5 minutes, inside the ten for recovery. It is longer than the default
/// budget's interval, so a long fault leaves some of the burst.
pub const LONGEST_BACKOFF: Duration = minutes(6);
/// A failure to connect costs no quota, so it is retried often.
pub const LONGEST_UNREACHABLE_BACKOFF: Duration = seconds(30);
/// The most of a 429's `Retry-After` that is honoured. One odd reply must not cost a day.
pub const LONGEST_RETRY_AFTER: Duration = HOUR;
/// The most of a 503's `Retry-After` that is honoured, inside the ten minutes for recovery.
pub const LONGEST_SERVER_RETRY_AFTER: Duration = minutes(8);
/// The pause after a 429 that names none.
pub const QUOTA_PROBE: Duration = minutes(15);
/// How long after the quota's reset a request is sent, since Clear's clock is known to a second.
pub const RESET_MARGIN: Duration = seconds(2);

// Replicas

/// How long a replica whose last request failed lets the others go first. They look at the lease
/// four times as often.
pub const YIELD: Duration = SECOND;
/// The pause between different replicas' tries after a fault that all of them may share. Five
/// that fail still let the sixth through within 5 s.
pub const REPLICA_SPACING: Duration = millis(500);
/// That pause once more than five have failed, for one that has never got a token. It doubles,
pub const FIRST_RAISED_SPACING: Duration = seconds(2);
/// up to this, which the command still waits out.
pub const LONGEST_SPACING: Duration = MINUTE;
/// How long after a replica's own fault the budget keeps a reserve from untried replicas.
pub const RESERVE_PERIOD: Duration = HOUR;
/// How long a replica's failure to replace a token prompts the others to. It spans their slowest
/// poll.
pub const HANDOVER_PERIOD: Duration = MINUTE;

// Leases. The first release respects a lease by the same two values, so they cannot change.

/// How long a lease is respected after it was taken or renewed.
pub const LEASE: Duration = seconds(15);
/// The age, by the store's own clock, at which a lease is surely over.
pub const LEASE_OVERDUE: Duration = seconds(18);
/// How long an overdue lease is still watched, in case the store's clock has jumped.
pub const OVERDUE_WATCH: Duration = SECOND;
/// How often a holder renews. Two renewals in a row can time out, and the lease still holds.
pub const LEASE_RENEWAL: Duration = seconds(3);
/// After a longer stall in taking the lease, a first renewal could come too late.
pub const LONGEST_LEASE_WRITE: Duration = seconds(5);
/// A lease is polled quickly at first, since most token requests take milliseconds,
pub const SHORTEST_LEASE_POLL: Duration = millis(10);
/// and then often enough that no caller notices.
pub const LONGEST_LEASE_POLL: Duration = millis(250);

// The worker

/// The longest sleep on a shared store, which may lose the record or gain a token at any time.
pub const SHARED_POLL: Duration = seconds(10);
/// With many workspaces, each one adds this to that sleep, so that together they read less,
pub const POLL_PER_WORKSPACE: Duration = millis(55);
/// up to this, which still notices a changed secret within a minute.
pub const LONGEST_SHARED_POLL: Duration = seconds(55);
/// The longest sleep otherwise. The monotonic clock stops during a suspend, and this catches up.
pub const LONE_POLL: Duration = seconds(45);
/// The first pause after the store has failed.
pub const FIRST_STORE_RETRY: Duration = millis(250);
/// Well inside a lease, so that a holder saves its token before anyone takes over.
pub const LONGEST_STORE_RETRY: Duration = seconds(4);
/// Two failures of the store this close together are an outage, and not a blip.
pub const OUTAGE_WINDOW: Duration = seconds(20);
/// How long a runtime may leave the worker unpolled before another takes it over.
pub const STALL: Duration = millis(100);
/// The same during a token request, whose reply a takeover would lose.
pub const STALL_IN_FLIGHT: Duration = SECOND;
/// How late the worker may be for its next job before requests check on it.
pub const WORKER_OVERDUE: Duration = seconds(2);

// Secrets

/// A secret that can change is read again at the first step after this, so within a minute.
pub const SECRET_POLL: Duration = seconds(25);
/// The same while something is wrong, since a new secret may be the cure.
pub const TROUBLED_SECRET_POLL: Duration = seconds(5);
/// A new secret's token waits for a caller if the old one is refreshed within this anyway.
pub const SECRET_CHANGE_DELAY: Duration = HOUR;

// Refusals

/// How often a refusal is believed on its own, if no new token has cured one.
pub const TRUST_PERIOD: Duration = HOUR;
/// The shortest run of refusals that counts, and the longest that a caller is held to see one out.
/// It leaves 2 s of the 5 s in which a revocation is mended.
pub const SHORTEST_PATIENCE: Duration = seconds(3);
/// The run that is needed once a shorter one has misled. It doubles each time.
pub const RAISED_PATIENCE: Duration = seconds(30);
/// Service must return within ten minutes, even after a fault that refused every token.
pub const LONGEST_PATIENCE: Duration = minutes(8);
/// For this long, retries with a new token may be in flight, and they have no further try.
pub const YOUNG_TOKEN: Duration = MINUTE;
/// How long a route is remembered for refusing good tokens.
pub const REFUSAL_MEMORY: Duration = minutes(3 * 60);
/// How long a success shows that a replica has healthy traffic.
pub const HEALTH_PERIOD: Duration = seconds(30);
