//! What the test suites share.

#![allow(dead_code, reason = "each suite uses its own part")]

pub mod authority;
pub mod background;
pub mod logs;
pub mod model;
pub mod process;
pub mod raw;
pub mod replica;
pub mod servers;
pub mod store;
pub mod wait;

use std::time::Duration;

use clear_auth::{Error, ErrorKind};
use http::Response;
use tower::BoxError;

pub const SECOND: Duration = Duration::from_secs(1);
pub const MINUTE: Duration = Duration::from_secs(60);
pub const HOUR: Duration = Duration::from_secs(60 * 60);
pub const DAY: Duration = Duration::from_secs(24 * 60 * 60);

pub fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// A number as a path segment. The crate would take one with a digit for an id.
pub fn letters(number: u32) -> String {
    number.to_string().bytes().map(|digit| char::from(digit + 49)).collect()
}

#[track_caller]
pub fn kind(error: &BoxError) -> ErrorKind {
    error.downcast_ref::<Error>().expect("an error of clear-auth's").kind()
}

/// Why a 401 was passed on.
pub fn reason<B>(response: &Response<B>) -> Option<ErrorKind> {
    response.extensions().get().map(Error::kind)
}
