//! The statuses that count as a refusal, and so may mean a dead token. By default only 401 does.

use http::StatusCode;

use crate::error::Error;

/// A set of 4xx statuses, as one bit for each.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct RefusalStatuses(u128);

impl RefusalStatuses {
    pub fn new(setting: &str, statuses: &[StatusCode]) -> Result<Self, Error> {
        // After a 5xx the request may have taken effect, and a 429 is about the rate.
        let may_refuse = |it: &StatusCode| it.is_client_error() && it.as_u16() != 429;
        if statuses.is_empty() || !statuses.iter().all(may_refuse) {
            return Err(Self::unusable(setting));
        }
        Ok(Self(statuses.iter().fold(0, |bits, &status| bits | bit(status))))
    }

    pub fn unusable(setting: &str) -> Error {
        Error::config(setting, "must be a list of 4xx statuses other than 429, such as 401, 403")
    }

    #[inline]
    pub fn contains(self, status: StatusCode) -> bool {
        status.is_client_error() && self.0 & bit(status) != 0
    }
}

fn bit(status: StatusCode) -> u128 {
    1 << (status.as_u16() % 100)
}
