//! How many token requests a secret is allowed.

use std::{fmt, str::FromStr, time::Duration};

use crate::{
    error::Error,
    util::{
        text,
        time::{DAY, HOUR},
    },
};

/// The number of token requests that Clear allows one secret in a UTC day or hour.
///
/// The default is Clear's documented 288 a day. A quota of zero is refused when the manager is
/// built.
///
/// # Example
///
/// ```
/// use clear_auth::Quota;
///
/// assert_eq!("10/hour".parse::<Quota>()?, Quota::per_hour(10));
/// assert_eq!(Quota::default().to_string(), "288/day");
/// # Ok::<(), clear_auth::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Quota {
    limit: u32,
    window: Duration,
}

impl Quota {
    /// `limit` requests from one midnight UTC to the next.
    pub const fn per_day(limit: u32) -> Self {
        Self { limit, window: DAY }
    }

    /// `limit` requests an hour.
    pub const fn per_hour(limit: u32) -> Self {
        Self { limit, window: HOUR }
    }

    /// The number of requests in one window.
    pub const fn limit(&self) -> u32 {
        self.limit
    }

    /// The length of one window.
    pub const fn window(&self) -> Duration {
        self.window
    }

    pub(crate) fn parse(setting: &str, text: &str) -> Result<Self, Error> {
        let text = text::tidy(text).to_ascii_lowercase().replace(" per ", "/");
        let (limit, unit) = text.split_once('/').unwrap_or((&text, "day"));
        match (limit.trim().parse(), unit.trim()) {
            (Ok(limit @ 1..), "day" | "d") => Ok(Self::per_day(limit)),
            (Ok(limit @ 1..), "hour" | "hr" | "h") => Ok(Self::per_hour(limit)),
            _ => Err(Error::config(
                setting,
                "must be a count above zero and a window, such as 288/day or 10/hour",
            )),
        }
    }
}

impl Default for Quota {
    fn default() -> Self {
        Self::per_day(288)
    }
}

impl FromStr for Quota {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        Self::parse("the quota", text)
    }
}

impl fmt::Display for Quota {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let unit = if self.window == HOUR { "hour" } else { "day" };
        write!(f, "{}/{unit}", self.limit)
    }
}
