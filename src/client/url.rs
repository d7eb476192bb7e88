//! Joins a path to the base URL, and shows a host safely in an error message.

use std::fmt;

use http::uri::Authority;

use crate::manager::TokenManager;

impl TokenManager {
    /// The base URL with `path` after it. The base URL's own path is kept, and the result is on its
    /// origin whatever `path` holds. Nothing is percent-encoded.
    ///
    /// # Example
    ///
    /// ```
    /// let tokens = clear_auth::TokenManager::builder("https://clear.test/ksa", "secret").build()?;
    /// assert_eq!(tokens.url("/v2/generate?sync=1"), "https://clear.test/ksa/v2/generate?sync=1");
    /// # Ok::<(), clear_auth::Error>(())
    /// ```
    pub fn url(&self, path: &str) -> String {
        // The slash ends the authority, so that `path` cannot lengthen it.
        format!("{}/{}", self.scope().base_url(), path.strip_prefix('/').unwrap_or(path))
    }
}

/// Shows a host and port without the credentials that a URL may put before them.
pub(super) struct Host(pub Authority);

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0.as_str().rsplit('@').next().unwrap_or_default())
    }
}
