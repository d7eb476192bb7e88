//! What a network error means, and how to put it to a user.

use std::{error::Error as StdError, fmt, io};

use hyper_util::client::legacy;
use tower::BoxError;

use crate::error;

/// Whether `error` proves that the request never left this machine.
pub(crate) fn failed_to_connect(error: &BoxError) -> bool {
    error::chain(&**error).any(|error| {
        // reqwest's connect errors have hyper-util's as their source.
        error.downcast_ref().is_some_and(legacy::Error::is_connect)
            || io_kind(error) == Some(io::ErrorKind::ConnectionRefused)
    })
}

/// An error that reads "`what`: its causes". It keeps `cause` as its source, and takes its kind.
pub(crate) fn describe(what: impl fmt::Display, cause: impl Into<BoxError>) -> io::Error {
    let cause = cause.into();
    // hyper-util's own text is only "client error (Connect)" or the like.
    let telling = cause.source().filter(|_| cause.is::<legacy::Error>()).unwrap_or(&*cause);
    let text = format!("{what}: {}", error::flatten(telling));
    let kind = error::chain(&*cause).find_map(io_kind).unwrap_or(io::ErrorKind::Other);
    io::Error::new(kind, Described { text, cause })
}

fn io_kind(error: &(dyn StdError + 'static)) -> Option<io::ErrorKind> {
    error.downcast_ref().map(io::Error::kind)
}

struct Described {
    text: String,
    cause: BoxError,
}

impl fmt::Display for Described {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

/// A `main` that returns an error prints this form.
impl fmt::Debug for Described {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.text, f)
    }
}

impl StdError for Described {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        Some(&*self.cause)
    }
}
