//! Serves a token that was made in Clear's portal.
//!
//! With no client secret, only a person can replace it. A refusal shows in the status until a later
//! request succeeds, or the token's file changes.

use std::time::Duration;

use super::publisher::Publisher;
use crate::{
    error::{Error, ErrorKind},
    manager::shared::Successes,
};

const ADVICE: &str =
    "make a new one in Clear's portal, and put it in CLEAR_ACCESS_TOKEN or its file";

#[derive(Default)]
pub(super) struct AccessToken {
    /// A sequence number that a success must have to show that the token works after all.
    refused_at: Option<u64>,
}

impl AccessToken {
    /// Returns how long the worker may sleep.
    pub fn step(&mut self, publisher: &mut Publisher, successes: &Successes) -> Duration {
        let message = format!("cannot be rotated without a client secret; {ADVICE}");
        publisher.callers.deny_rotations(&Error::config("an access token", message));
        // First serve the callers who were refused with the file's earlier token.
        publisher.steady_alone();
        if publisher.callers.has_refusals() {
            self.refused_at = Some(successes.next_sequence());
            publisher.is_access_token_dead |= publisher.callers.has_credible_refusal(successes);
            publisher.warnings.fault(&refused());
        }
        successes.set_watched(self.refused_at.is_some());
        self.refused_at.take_if(|sequence| *sequence <= successes.latest());
        publisher.is_access_token_dead &= self.refused_at.is_some();
        publisher.callers.backoff_ended(publisher.is_access_token_dead);
        publisher.fault = self.refused_at.map(|_| refused());
        publisher.steady_alone();
        publisher.callers.deny_all(&refused());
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
