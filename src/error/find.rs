//! Finds the crate's error inside the errors of other layers.
//!
//! Many wrappers are transparent: they show their inner error's text and source, but never the error
//! itself. reqwest-middleware's, reqwest-retry's and `anyhow::Error::from_boxed` all are. So each
//! [`Error`] has a source of its own, which holds a copy of it for [`Error::find`] to return.

use std::{error::Error as StdError, fmt, sync::OnceLock};

use super::{Error, chain};

impl Error {
    /// This crate's error, if `error` is one or was caused by one.
    ///
    /// It sees through any wrapper that keeps the chain of sources, such as those of
    /// reqwest-middleware, reqwest-retry and anyhow. Pass a `BoxError` or an `anyhow::Error` as
    /// `&*error`.
    ///
    /// # Example
    ///
    /// ```
    /// fn is_worth_retrying(error: &tower::BoxError) -> bool {
    ///     clear_auth::Error::find(&**error).is_some_and(clear_auth::Error::is_transient)
    /// }
    /// ```
    pub fn find<'a>(error: &'a (dyn StdError + 'static)) -> Option<&'a Self> {
        chain(error).find_map(|error| {
            error.downcast_ref().or_else(|| error.downcast_ref().map(|Marked(error)| error))
        })
    }
}

/// Holds an error's source, which is created on the first call to `source`.
#[derive(Default)]
pub(super) struct Marker(OnceLock<Box<Marked>>);

/// The source of an [`Error`]: a copy of that error, which has no source of its own.
#[derive(Debug)]
pub(super) struct Marked(Error);

impl Marker {
    pub fn of(&self, error: &Error) -> &Marked {
        self.0.get_or_init(|| Box::new(Marked(error.clone())))
    }
}

/// A clone starts empty, because the cloned error may still be changed, as by `with_retry_at`, and
/// its source must be a copy of the changed error.
impl Clone for Marker {
    fn clone(&self) -> Self {
        Self::default()
    }
}

impl fmt::Display for Marked {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "clear-auth error of kind {:?}", self.0.kind())
    }
}

impl StdError for Marked {}
