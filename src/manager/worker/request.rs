//! One token request, from connecting to answering the callers.
//!
//! The order matters. We connect first, so that a replica which cannot reach Clear never holds the lease
//! or spends the budget. We then take the lease, which counts the request, and only then send it, once.
//! The lease is renewed until the reply comes, and the result is saved before any caller is answered.

use std::{convert::Infallible, pin::pin, time::Duration};

use futures_util::future::{Either, select};
use tokio::time::{Instant, sleep_until};

use super::publisher::Publisher;
use crate::{
    api::endpoint::{Expiry, Grant},
    error::{Error, ErrorKind, Failure},
    fleet::{Issued, LEASE_RENEWAL, Lease, RENEWAL_RETRY, Replica},
    manager::shared::{Config, Shared},
    policy::{Reason, Schedule},
    telemetry::{self, Warnings},
    util::credential::Credential,
};

/// Fails only if the store does. Clear's errors are published to the callers.
pub(super) async fn run(
    shared: &Shared,
    secret: &Credential,
    replica: &mut Replica,
    reason: Reason,
    publisher: &mut Publisher,
) -> Result<(), Error> {
    let config = &shared.config;
    publisher.show_token(replica);
    let connection = match config.endpoint.connect(secret).await {
        Ok(connection) => connection,
        Err(failure) => {
            publisher.callers.mark_causes(reason);
            let saved = replica.failed_to_connect(&failure, reason).await;
            report(config, replica, reason, Some(&failure), publisher);
            return saved;
        }
    };
    if !shared.start_request() {
        return Ok(());
    }
    let leased_at = Instant::now();
    let Some(lease) = replica.begin(reason).await? else {
        return Ok(());
    };
    publisher.refreshing(replica);
    let cause = publisher.callers.mark_causes(reason);

    telemetry::asking(&config.name, reason);
    let (previous, start) = (replica.record().token.clone(), Instant::now());
    let reply = {
        let asking = config.endpoint.request(
            connection,
            secret,
            previous.as_ref().map(|token| &token.value),
        );
        match select(pin!(asking), pin!(renew_lease(replica, &lease, leased_at))).await {
            Either::Left((reply, _)) => reply,
            Either::Right((never, _)) => match never {},
        }
    };
    let correction = reply.date.map(|date| replica.clock.set(date, start.elapsed()));
    match &reply.result {
        Ok(grant) => {
            let token =
                issue(grant, &lease, previous.as_ref(), replica, config, &mut publisher.warnings);
            telemetry::granted(&config.name, reason, token.schedule, cause.as_ref());
            replica.granted(lease, token, correction);
        }
        Err(failure) => replica.failed(lease, failure, correction),
    }
    // The old token is dead, so the new one is used even if it cannot be saved.
    let saved = if replica.is_offline() { Ok(()) } else { replica.sync().await };
    report(config, replica, reason, reply.result.as_ref().err(), publisher);
    saved
}

async fn renew_lease(replica: &mut Replica, lease: &Lease, leased_at: Instant) -> Infallible {
    let mut next_renewal = leased_at + LEASE_RENEWAL;
    loop {
        sleep_until(next_renewal).await;
        // Counted from the start of the write, so that a slow store does not stretch the gap.
        let started = Instant::now();
        let is_renewed = replica.renew(lease).await.is_ok();
        next_renewal = started + if is_renewed { LEASE_RENEWAL } else { RENEWAL_RETRY };
    }
}

fn issue(
    grant: &Grant,
    lease: &Lease,
    previous: Option<&Issued>,
    replica: &Replica,
    config: &Config,
    warnings: &mut Warnings,
) -> Issued {
    let now = replica.clock.now().latest;
    let replaced_early = previous.filter(|_| matches!(lease.reason, Reason::Scheduled));
    let replaced_early = replaced_early.and_then(|token| token.schedule.expires_at);
    let (schedule, caveat) = match grant.expiry {
        Expiry::At(time) => Schedule::new(time, replaced_early, config.quota, now),
        Expiry::Never | Expiry::Unreadable => (Schedule::default(), None),
    };
    if grant.expiry == Expiry::Unreadable {
        warnings.unreadable_expiry();
    }
    if let Some(caveat) = caveat {
        warnings.caveat(caveat, config.quota);
    }
    Issued { value: grant.token.clone(), serial: lease.serial, issued_at: now, schedule }
}

/// Answers the callers for whom the request was made, and those who have come since.
fn report(
    config: &Config,
    replica: &Replica,
    reason: Reason,
    failure: Option<&Failure>,
    publisher: &mut Publisher,
) {
    publisher.collect();
    // Before the new token is adopted, so that a `rotate` that came meanwhile is satisfied by it.
    publisher.callers.aim_rotations();
    publisher.adopt(replica.record().token.as_ref());
    let Some(failure) = failure else {
        publisher.steady(replica);
        // A good token has satisfied them all. Anyone who is left would only cause the same request again.
        let message = "Clear's new token is the same as the last, or expired as it arrived; \
                       check the API client's token lifetime";
        return publisher.callers.deny_askers(&Error::new(ErrorKind::BadReply, message));
    };
    telemetry::failed(&config.name, reason, &failure.error, failure.sent);
    let error = replica.fault().unwrap_or_else(|| failure.error.clone());
    publisher.warnings.fault(&error);
    let wait = replica.limits(Duration::MAX).wait(replica.clock.now());
    publisher.request_failed(replica, wait, error);
}
