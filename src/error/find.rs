//! Finds the crate's error inside the errors of other layers.

use super::{Error, chain};

impl Error {
    /// This crate's error, if `error` is one or was caused by one.
    pub fn find<'a>(error: &'a (dyn std::error::Error + 'static)) -> Option<&'a Self> {
        chain(error).find_map(|error| error.downcast_ref())
    }
}
