//! Serves a token from the portal, which only a person can replace.

use std::time::Duration;

use super::publisher::Publisher;
use crate::{
    error::{Error, ErrorKind},
    policy::refusal::Successes,
};

const ADVICE: &str =
    "make a new one in Clear's portal, and put it in CLEAR_ACCESS_TOKEN or its file";

#[derive(Default)]
pub(super) struct AccessToken {
    /// A sequence number that a success must have to show that the token works after all.
    refused_at: Option<u64>,
}

impl AccessToken {
    /// Returns how long nothing more is due.
    pub fn step(&mut self, out: &mut Publisher, successes: &Successes) -> Duration {
        let message = format!("cannot be rotated without a client secret; {ADVICE}");
        out.callers.deny_rotations(&Error::config("an access token", message));
        out.callers.retry_done();
        // Serves those who were refused with an earlier value.
        out.steady_alone();
        if out.callers.has_refusals() {
            self.refused_at = Some(successes.next_sequence());
            out.warnings.fault(&refused());
        }
        successes.set_watched(self.refused_at.is_some());
        self.refused_at.take_if(|sequence| *sequence <= successes.latest());
        out.fault = self.refused_at.map(|_| refused());
        out.steady_alone();
        out.callers.deny_all(&refused());
        Duration::MAX
    }
}

fn refused() -> Error {
    let message = format!(
        "the access token was refused, and there is no client secret to get another with; \
         unless only this route refuses it, {ADVICE}"
    );
    Error::new(ErrorKind::Refused, message)
}
