//! One token request: connect, take the lease, ask Clear, save what came, and tell those who wait.

use std::{convert::Infallible, pin::pin, time::Duration};

use futures_util::future::{Either, select};
use tokio::time::{Instant, sleep};

use super::publisher::Publisher;
use crate::{
    api::endpoint::{Expiry, Grant},
    error::{Error, ErrorKind, Failure},
    fleet::{Issued, Lease, Replica},
    limits::LEASE_RENEWAL,
    manager::shared::{Config, Shared},
    policy::{Reason, Schedule},
    telemetry::{self, Warnings},
    util::credential::Credential,
};

/// An error is the store's.
pub(super) async fn run(
    shared: &Shared,
    secret: &Credential,
    replica: &mut Replica,
    reason: Reason,
    out: &mut Publisher,
) -> Result<(), Error> {
    let config = &shared.config;
    out.show_token(replica);
    let connection = match config.endpoint.connect(secret).await {
        Ok(connection) => connection,
        Err(failure) => {
            out.callers.mark_causes(reason);
            let saved = replica.failed_to_connect(&failure, reason).await;
            report(config, replica, reason, Some(&failure), out);
            return saved;
        }
    };
    if !shared.start_request() {
        return Ok(());
    }
    let Some(lease) = replica.begin(reason).await? else {
        return Ok(());
    };
    out.refreshing(replica);
    out.callers.mark_causes(reason);

    telemetry::asking(&config.name, reason);
    let (previous, start) = (replica.record().token.clone(), Instant::now());
    let reply = {
        let asking =
            config.endpoint.request(connection, secret, previous.as_ref().map(|it| &it.value));
        match select(pin!(asking), pin!(keep_alive(replica, &lease))).await {
            Either::Left((reply, _)) => reply,
            Either::Right((never, _)) => match never {},
        }
    };
    let correction = reply.date.map(|date| replica.clock.set(date, start.elapsed()));
    match &reply.result {
        Ok(grant) => {
            let token = issue(grant, &lease, previous.as_ref(), replica, config, &mut out.warnings);
            telemetry::granted(&config.name, reason, token.schedule);
            replica.granted(lease, token, correction);
        }
        Err(failure) => replica.failed(lease, failure, correction),
    }
    // The old token is dead, so the new one is used even if it cannot be saved.
    let saved = if replica.is_offline() { Ok(()) } else { replica.sync().await };
    report(config, replica, reason, reply.result.as_ref().err(), out);
    saved
}

async fn keep_alive(replica: &mut Replica, lease: &Lease) -> Infallible {
    loop {
        sleep(LEASE_RENEWAL).await;
        // While the store is down, nobody can break the lease either.
        let _ = replica.renew(lease).await;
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
    let replaced_early = previous.filter(|_| lease.reason == Reason::Scheduled);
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

/// Answers those for whom the request was made, and those who have come since.
fn report(
    config: &Config,
    replica: &Replica,
    reason: Reason,
    failure: Option<&Failure>,
    out: &mut Publisher,
) {
    out.collect();
    out.callers.aim_rotations();
    out.adopt(replica.record().token.as_ref());
    let Some(failure) = failure else {
        out.callers.token_arrived(reason);
        out.steady(replica);
        // Anyone left would only cause the same request again.
        let message = "Clear's new token is the same as the last, or expired as it arrived; \
                       check the API client's token lifetime";
        return out.callers.deny_askers(&Error::new(ErrorKind::BadReply, message));
    };
    telemetry::failed(&config.name, reason, &failure.error, failure.sent);
    let error = replica.fault().unwrap_or_else(|| failure.error.clone());
    out.warnings.fault(&error);
    let wait = replica.restraints(true, Duration::MAX).wait(replica.clock.now());
    out.fail(replica, wait, error);
}
