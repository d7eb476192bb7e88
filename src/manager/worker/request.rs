//! Makes one token request, and puts what came of it in the record's terms.

use tokio::time::Instant;

use crate::{
    endpoint::{Expiry, Failure, Grant},
    manager::{
        Config,
        clock::Clock,
        ledger::Ledger,
        telemetry::{self, Warnings},
    },
    policy::{Attempt, Ending, Issued, Outcome, Plan, Reason, Setback},
};

pub(super) async fn send(
    attempt: Attempt,
    config: &Config,
    ledger: &Ledger,
    clock: &mut Clock,
    warnings: &mut Warnings,
) -> Outcome {
    let (reason, previous) = (attempt.reason, ledger.record().token.as_ref());
    telemetry::asking(&config.name, reason);
    let start = Instant::now();
    let reply = config.endpoint.request(&ledger.secret, previous.map(|it| &it.value)).await;
    let correction = reply.date.map(|date| clock.set(date, start.elapsed()));
    let now = clock.now().latest;

    let ending = match reply.result {
        Ok(Grant { token, expiry }) => {
            let replaced_early = previous.filter(|_| reason == Reason::Scheduled);
            let replaced_early = replaced_early.and_then(|token| token.expires_at);
            let plan = match expiry {
                Expiry::At(time) => Plan::new(time, replaced_early, config.quota, now),
                Expiry::Never => Plan::default(),
                Expiry::Unreadable => {
                    warnings.unreadable_expiry();
                    Plan::default()
                }
            };
            if let Some(caveat) = plan.caveat {
                warnings.caveat(caveat, config.quota);
            }
            let token = Issued::new(token, attempt.serial, plan, now);
            telemetry::granted(&config.name, reason, &token);
            Ending::Granted(token)
        }
        Err(Failure { error, sent, retry_after }) => {
            telemetry::failed(&config.name, reason, &error, sent);
            warnings.fault(&error);
            Ending::Failed(Setback {
                error,
                sent,
                retry_after: retry_after.map(|it| it.delay(now)),
                at: now,
                jitter: fastrand::f64(),
            })
        }
    };
    Outcome { attempt, ending, correction }
}
