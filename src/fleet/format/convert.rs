//! From the record to its stored form, and back.

use super::{
    Budget, Detail, Error, Fault, Hold, Incident, Kind, LastFailure, Merge, Record, Refused, Route,
    Token,
};
use crate::{
    error::{ErrorDetail, ErrorKind, Report},
    fleet::{
        self,
        lease::LeaseId,
        record::{self, RefusedNote, ReplicaFailure},
    },
    policy::{
        self, Backoff, Schedule,
        refusal::{self, Guesses, RouteGuesses, RouteId, RouteKey},
    },
    util::{credential::Credential, time::Time},
};

pub(in crate::fleet) fn encode(record: &fleet::Record) -> serde_json::Result<Vec<u8>> {
    let budget = record.budget;
    serde_json::to_vec(&Record {
        born: record.created_at.map(|time| time.0),
        written_at: record.written_at.0,
        clock_offset: record.clock_offset,
        token: record.token.as_ref().map(|token| Token {
            value: token.value.expose().to_owned(),
            serial: token.serial,
            issued_at: token.issued_at.0,
            expires_at: token.schedule.expires_at.map(|time| time.0),
            refresh_at: token.schedule.refresh_at.map(|time| time.0),
        }),
        lease: record.lease.map(|lease| lease.0),
        serial: record.serial,
        budget: Budget {
            attempts: budget.attempts,
            used: budget.used,
            last_at: budget.last_at.0,
            refilled_at: budget.refilled_at.0,
            gap_millis: budget.gap_millis,
        },
        hold: record.backoff.as_ref().map(|(backoff, lease)| Hold {
            until: backoff.until.0,
            lease: lease.0,
            fault: match backoff.fault {
                policy::Fault::Unreachable => Fault::Unreachable,
                policy::Fault::Transient => Fault::Transient,
                policy::Fault::Denied => Fault::Denied,
                policy::Fault::OverQuota => Fault::OverQuota,
            },
            failures: backoff.failures,
            error: encode_error(&backoff.error),
        }),
        wary_until: record.guesses.zero_at.0,
        healthy_at: record.healthy_at.max(record.established_at).0,
        established_at: Some(record.established_at.0).filter(|&time| time != 0),
        routes: Vec::from_iter(record.guesses.routes.iter().map(|entry| Route {
            id: entry.route.id.0,
            has_worked: entry.route.has_worked,
            zero_at: entry.zero_at.0,
            suspect_until: entry.suspect_until.0,
        })),
        incident: record.guesses.incident.map(|incident| Incident {
            guesses: incident.guesses,
            at: incident.last_guess_at.0,
            token_serial: incident.replaced,
            witness: incident.witness.map(|route| route.id.0),
        }),
        refused: record.refused.map(|note| Refused {
            at: note.at.0,
            token_serial: note.token_serial,
            is_certain: note.is_certain,
        }),
        last_failure: record.last_failure.as_ref().map(|note| LastFailure {
            at: note.at.0,
            retry_id: note.retry_id,
            token_serial: note.token_serial,
            unclear_failures: note.replicas_failed,
            replicas_failed: note.replicas_failed,
            proven_replicas_failed: note.proven_replicas_failed,
            token_may_be_revoked: note.token_may_be_revoked,
            token_is_needed: note.token_is_needed,
            error: note.error.as_ref().map(encode_error),
        }),
        retry_id: record.retry_id,
        merges: Vec::from_iter(record.merges.iter().map(|merge| Merge {
            id: merge.id,
            requests: merge.requests,
            at: merge.at.0,
        })),
    })
}

/// `None` for bytes that are no record.
pub(in crate::fleet) fn decode(json: &[u8]) -> Option<fleet::Record> {
    let record: Record = serde_json::from_slice(json).ok()?;
    let budget = record.budget;
    let token = match record.token {
        Some(token) => Some(fleet::Issued {
            value: Credential::parse(&token.value).ok()?,
            serial: token.serial,
            issued_at: Time(token.issued_at),
            schedule: Schedule {
                expires_at: token.expires_at.map(Time),
                refresh_at: token.refresh_at.map(Time),
            },
        }),
        None => None,
    };
    Some(fleet::Record {
        created_at: record.born.map(Time),
        written_at: Time(record.written_at),
        clock_offset: record.clock_offset,
        token,
        lease: record.lease.map(LeaseId),
        serial: record.serial,
        budget: policy::Budget {
            attempts: budget.attempts,
            used: budget.used,
            last_at: Time(budget.last_at),
            refilled_at: Time(budget.refilled_at),
            gap_millis: budget.gap_millis,
        },
        backoff: record.hold.map(|hold| {
            let fault = match hold.fault {
                Fault::Unreachable => policy::Fault::Unreachable,
                Fault::Transient => policy::Fault::Transient,
                Fault::Denied => policy::Fault::Denied,
                Fault::OverQuota => policy::Fault::OverQuota,
            };
            let (until, error) = (Time(hold.until), decode_error(hold.error));
            (Backoff { until, fault, failures: hold.failures, error }, LeaseId(hold.lease))
        }),
        guesses: Guesses {
            zero_at: Time(record.wary_until),
            routes: Vec::from_iter(record.routes.into_iter().map(|entry| RouteGuesses {
                route: RouteKey { id: RouteId(entry.id), has_worked: entry.has_worked },
                zero_at: Time(entry.zero_at),
                suspect_until: Time(entry.suspect_until),
            })),
            incident: record.incident.map(|incident| refusal::Incident {
                guesses: incident.guesses,
                last_guess_at: Time(incident.at),
                replaced: incident.token_serial,
                witness: incident.witness.map(|id| RouteKey { id: RouteId(id), has_worked: true }),
            }),
        },
        refused: record.refused.map(|note| RefusedNote {
            at: Time(note.at),
            token_serial: note.token_serial,
            is_certain: note.is_certain,
        }),
        established_at: Time(record.established_at.unwrap_or(0)),
        healthy_at: Time(record.healthy_at),
        last_failure: record.last_failure.map(|note| ReplicaFailure {
            at: Time(note.at),
            retry_id: note.retry_id,
            token_serial: note.token_serial,
            replicas_failed: note.replicas_failed,
            proven_replicas_failed: note.proven_replicas_failed,
            token_may_be_revoked: note.token_may_be_revoked,
            token_is_needed: note.token_is_needed,
            error: note.error.map(decode_error),
        }),
        retry_id: record.retry_id,
        merges: Vec::from_iter(record.merges.into_iter().map(|merge| record::Merge {
            id: merge.id,
            requests: merge.requests,
            at: Time(merge.at),
        })),
    })
}

fn encode_error(report: &Report) -> Error {
    let kind = match report.kind {
        ErrorKind::SecretMissing => Kind::SecretMissing,
        ErrorKind::SecretRejected => Kind::SecretRejected,
        ErrorKind::IpNotAllowed => Kind::IpNotAllowed,
        ErrorKind::Quota => Kind::Quota,
        ErrorKind::Server => Kind::Server,
        ErrorKind::Transport => Kind::Transport,
        _ => Kind::BadReply,
    };
    let details = report.details.iter().cloned().map(|detail| Detail {
        error_code: detail.error_code,
        error_message: detail.error_message,
        error_source: detail.error_source,
        error_id: detail.error_id,
    });
    Error {
        kind,
        message: report.message.clone(),
        status: report.status,
        details: details.collect(),
    }
}

fn decode_error(error: Error) -> Report {
    let kind = match error.kind {
        Kind::SecretMissing => ErrorKind::SecretMissing,
        Kind::SecretRejected => ErrorKind::SecretRejected,
        Kind::IpNotAllowed => ErrorKind::IpNotAllowed,
        Kind::Quota => ErrorKind::Quota,
        Kind::Server => ErrorKind::Server,
        Kind::Transport => ErrorKind::Transport,
        Kind::BadReply => ErrorKind::BadReply,
    };
    let details = error.details.into_iter().map(|detail| ErrorDetail {
        error_code: detail.error_code,
        error_message: detail.error_message,
        error_source: detail.error_source,
        error_id: detail.error_id,
    });
    Report { kind, message: error.message, status: error.status, details: details.collect() }
}
