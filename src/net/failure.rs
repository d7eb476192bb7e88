//! Network errors: whether one proves that nothing was sent, and how to word it for a user.

use std::{
    error::Error as StdError,
    fmt,
    future::ready,
    io,
    sync::{Arc, Mutex},
};

use http::Uri;
use hyper_util::{
    client::legacy,
    rt::{TokioExecutor, TokioIo},
};
use tokio::net::TcpStream;
use tower::{BoxError, service_fn};

use crate::{error, util::sync::lock};

/// Whether `error` proves that the request never left this machine.
pub(crate) fn failed_to_connect(error: &BoxError) -> bool {
    error::chain(&**error).any(|error| {
        // reqwest's connect errors have hyper-util's as their source.
        error.downcast_ref().is_some_and(legacy::Error::is_connect)
            || io_kind(error) == Some(io::ErrorKind::ConnectionRefused)
    })
}

/// Wraps `cause` in hyper-util's error, whose `is_connect` is how callers learn that nothing was sent.
///
/// That type has no constructor, so this asks a client whose connector only fails. It does no I/O.
pub(crate) async fn as_connect_error(cause: BoxError) -> BoxError {
    let cause = Arc::new(Mutex::new(Some(cause)));
    let failing = service_fn(move |_: Uri| {
        let cause = lock(&cause).take().unwrap_or_else(|| "the connection failed".into());
        ready(Err::<TokioIo<TcpStream>, _>(cause))
    });
    let client = legacy::Client::builder(TokioExecutor::new()).build::<_, String>(failing);
    let result = client.get(Uri::from_static("http://unused")).await;
    result.map_or_else(Into::into, |_| "the connection failed".into())
}

/// An error that reads "`what`: its causes". It keeps `cause` as its source, and takes its kind.
pub(crate) fn describe(what: impl fmt::Display, cause: impl Into<BoxError>) -> io::Error {
    let cause = cause.into();
    // hyper-util's own text is only "client error (Connect)" or the like.
    let informative = cause.source().filter(|_| cause.is::<legacy::Error>()).unwrap_or(&*cause);
    let text = format!("{what}: {}", error::flatten(informative));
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
